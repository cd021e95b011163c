format: 1

# One entry a scene, whatever level it starts at. Besides `input` an entry may give `dem`, `reference`, `aoi`,
# `datatake` (if its order holds several) and any section below, which then holds for this scene alone.
scenes:
  demo:
    input: results/demo/raw
    dem: data/demo/dem.tif
    reference: data/demo/reference.tif
    l0:
      tile_lines: 256
    l1b:
      calibration: data/calibration

# The scenes whose raw data the simulator makes.
simulated: [demo]

simulate:
  # Length of the datatake. A line is 30 m; `l0.tile_lines` says how many make a tile.
  lines: 512
  # Width of the swath. Fewer than 1000 are the central columns of the instrument.
  columns: 1000
  # A map-projected reflectance cube to fly over, such as an L2A product or an ENVI file. Without one, the
  # ground is the demo's landscape.
  reflectance: null
  # The elevation under `reflectance`. Without any, the ground is level.
  dem: []
  # Of the datatake's centre [degree]. By default the centre of `reflectance`, or Jacksboro, Tennessee. The
  # demo's landscape moves to any place.
  longitude: null
  # Of the datatake's centre [degree].
  latitude: null
  # The date of the pass. Its time follows from the orbit.
  day: '2024-09-18'
  # Across-track pointing [degree], positive to the west.
  tilt: 8.0
  # RMS vibration of the attitude [″]. A pixel is 9.5″.
  jitter: 0.2
  # How far the measured attitude misplaces the image [m]. The mission expects less than 100.
  pointing_error: 80.0
  # Aerosol optical thickness at 550 nm above the mean ground.
  aot550: 0.15
  # The kind of aerosol.
  aerosol: rural
  # Column above the mean ground [cm].
  water_vapour: 1.8
  # Fraction of a large area that lies under cloud.
  cloud_cover: 0.02
  # No noise in counts or navigation, and an instrument that matches its calibration tables exactly.
  ideal: false
  # Chooses the fields, the clouds, the noise and the instrument's departures from its tables.
  seed: 0

l0:
  # Lines in a tile. The last tile holds what is left; less than an eighth joins the tile before.
  tile_lines: 1024

l1b:
  # A file of calibration tables, or a folder from which the one valid at acquisition is taken. Without it,
  # the nominal tables.
  calibration: null
  # Flag defective, saturated and bloomed samples. Lost samples are always flagged.
  flags: true
  # Correct the non-linearity of the read-out.
  nonlinearity: true
  # Subtract the SWIR's electronic offset, which follows the temperature of the electronics.
  offset: true
  # Subtract the dark signal, interpolated between the dark frames before and after the datatake.
  dark: true
  # Scale samples that were read at low gain to high gain.
  gain_matching: true
  # Level the response of odd and even columns.
  odd_even: true
  # Divide by each pixel's relative response, which includes the VNIR's fringes.
  non_uniformity: true
  # Remove the light that strays between bands.
  spectral_stray_light: true
  # Remove the light that strays between columns.
  spatial_stray_light: true
  # Take each pixel's wavelength and width from the tables. Otherwise, nominal bands without smile.
  spectral_referencing: true
  # Take the radiometric coefficients from the tables. Otherwise, the nominal coefficients.
  radiometric_referencing: true
  # Fill defective pixels from the neighbouring columns and bands. They stay flagged.
  fill: true
  # A georeferenced raster that is 0 over land and any other value over water. Without it, the built-in map
  # of coasts and lakes.
  water_mask: null
  # How the attitude, measured once a second, is brought to the time of each line.
  attitude_interpolation: spline

l1c:
  # `utm` (the zone of the datatake's centre), `laea`, `geographic`, or any code such as `EPSG:3035`. A cube
  # with a `loc` file is put on `utm` only if `--set` or its scene's entry asks for that.
  crs: utm
  # Size of a map pixel [m, also in a geographic CRS]. By default 30 m for EnMAP, and otherwise the distance
  # between the cube's pixels.
  pixel_size: null
  # A raster whose very grid the product takes, in place of `crs` and `pixel_size`. Of a raster with more
  # than 6 million pixels, each tile takes only the part that it covers.
  grid: null
  # A study area: a vector file in any CRS, or a box W,S,E,N in degrees. L2A is then one product with its
  # pixels alone, and tiles far from it are skipped.
  aoi: null
  # What L1C keeps around `aoi` for the estimates of L2A [km]. `auto` is whole tiles, so that the values are
  # those without `aoi`; a number is quicker, and changes them. With 0, L1C is clipped as well.
  aoi_margin: auto
  # `auto` is bilinear for EnMAP, and nearest for a cube with a `loc` file, whose spectra then stay as they
  # were measured.
  resampling: auto
  # `rigorous` follows each line of sight from orbit, attitude and look angles; `rpc` takes the product's
  # rational polynomials. `auto` is `rigorous` for our own L1B, and `rpc` for DLR's.
  sensor_model: auto
  # Also write the longitude, latitude and height of each VNIR and SWIR pixel of the L1B.
  geolayer: false
  # Orthoimages to which the geometry is adjusted, or folders of them. `auto` downloads clear Sentinel-2
  # scenes of the same season. Without any, the shaded DEM serves, if there is one.
  reference: []
  # The STAC API in which `reference: auto` searches.
  reference_catalog: 'https://earth-search.aws.element84.com/v1'
  # Its collection of Sentinel-2 L2A scenes.
  reference_collection: sentinel-2-c1-l2a
  # The most cloud [%] in a Sentinel-2 scene that `reference: auto` tries. Its clouds are masked.
  reference_cloud: 30.0
  # The catalogue's items that `reference: auto` takes, in place of its own choice.
  reference_scenes: []
  # Correct the pointing by tie points with the reference.
  adjust: true
  # Align SWIR with VNIR by tie points in their spectral overlap.
  coregister: true
  # Remove stripes across and along the track from the L1B first. `auto` does so where stripes are measured.
  destripe: auto
  # With `false` no L1C is made: L2A is made from the L1B, on the grid of its VNIR.
  orthorectify: true
  # Adjust and resample each tile without its neighbours. Tiles then no longer join exactly.
  each_tile_alone: false

l2a:
  # `land` for all pixels, `water` for π·Rrs and constituents over water alone, or `combined`.
  mode: land
  # Wind over water in m/s. It sets the expected sun glint and its mask; the glint itself is measured.
  wind_speed: 5.0
  # A text file of factors for the radiance: one a band, or rows of wavelength and factor.
  radiance_gains: null
  # Aerosol optical thickness at 550 nm above the ground, or `auto` for a map from dark vegetation.
  aot550: auto
  # Aerosol type. `auto` is rural, unless dark vegetation fits another clearly better.
  aerosol: auto
  # Ångström exponent of the aerosol, or `auto` for that of its type.
  angstrom: auto
  # Water vapour column above the ground in cm, or `auto` to retrieve it for each pixel.
  water_vapour: auto
  # Ozone column in Dobson units, or `auto` for a climatology by place and season.
  ozone: auto
  # Pressure in hPa on the ground at the datatake's mean elevation; `auto` is the standard one.
  pressure: auto
  # Correct for slopes, cast shadows and the light of other slopes, from a DEM or an `obs` file.
  terrain: true
  # Remove the light that the air scatters into a pixel from its surroundings.
  adjacency: true
  # Remove cirrus that shows at 1380 nm.
  cirrus: true
  # Find patches of haze over vegetation, and correct them as extra aerosol.
  haze: false
  # Correct each detector column at its own wavelengths, as far as the gases' bands show them.
  smile: true
  # Added to the labelled wavelengths, in nm (EnMAP: the VNIR's); `auto` is what the gases show.
  spectral_shift: 0.0
  # The bands to keep where the two detectors overlap: those of `both`, of one, or a `blend`.
  overlap: both
  # Scale the VNIR's last bands to the SWIR, if the step between them is clear and under 20 %.
  level_step: false
  # Write the uncertainty of every pixel and band, which doubles the product's size.
  uncertainty: true
  # Relative error of the radiance, one sigma.
  calibration_uncertainty: 0.025
  # Estimate from each tile by itself instead of over adjacent tiles, which may leave seams.
  each_tile_alone: false

study_area:
  # A vector file, or west, south, east and north in degrees. By default the surroundings of `places`, or
  # else 3 km in the middle of the first scene.
  aoi: null
  # A CSV or vector file of points or polygons, whose spectra go into a table. By default four points.
  places: null
  # Makes circles of the points [m]. At 0, a point has the pixel under it.
  radius: 0.0
  # The flags that rule a pixel out.
  mask: [cloud, cloud_shadow, haze, cirrus, saturated, implausible, defective]
  # The name of a spectral index, or a formula such as `R800 / R670`.
  index: NDRE
  # Whose bands are simulated.
  sensor: S2A
  # Normalise land to a view from straight above, by the c-factor. This is an approximation.
  nadir: false
  # Of the stack.
  format: netcdf

airborne:
  # The map of the product and the control points: `utm` (the line's zone) or a code like `EPSG:32606`.
  crs: utm
  # Size of a map pixel [m]. By default that of the coarser camera.
  pixel_size: null
  # How the navigation's angles and the boresight are meant; `docs/airborne.md` draws both conventions.
  convention: parge
  # What the heights of the navigation and of the control points are measured from.
  height_datum: ellipsoid
  # The VNIR camera's roll, pitch and heading offsets [degree]. By default they are estimated from control
  # points or `reference`, and are zero without either.
  vnir_boresight: null
  # Orthoimages that give the VNIR camera's boresight where there are no control points.
  reference: []
  # How false matches between the cameras are removed. `estimate` drops the worst one at a time.
  method: ransac
  # A match further than this from the fitted sensor model is false [m].
  threshold: 2.0

calibration:
  # A folder of calibration tables, of which the one valid at the measurement is taken, or one file. Without
  # it, the nominal tables.
  tables: null
  # Write the proposed change as a new file: into the folder `tables`, or else beside the report. Otherwise
  # the change is only shown. No file of tables is ever replaced.
  accept: false
  # The day (UTC) from which an accepted change holds. Without it, the time of the measurement.
  valid_from: null

campaign:
  # The day of the datatakes.
  day: '2025-03-01'
  # The share of its response that the instrument has lost.
  degradation: 0.04
  # How far its wavelengths have moved [nm].
  spectral_drift: 0.8
  # Pixels that have become cold, hot, stuck or flickering.
  lost_pixels: 50
  # The share of their light that the lamps have lost.
  lamp_ageing: 0.02

geometric:
  # Orthoimages of superior accuracy that cover the scenes, as for `l1c.reference`. Required.
  reference: []
  # The least error [″, one sigma] of a scene's attitude and reference together; 1″ is 3 m. If the scenes
  # scatter more, their scatter is taken.
  attitude_error: 1.0

dem:
  # Rasters of elevation [m] in any CRS, best first. Without any, the ground is level at the scene's mean
  # elevation.
  files: []
  # What the files' heights are measured from. `auto` is sea level (the geoid), unless a file's CRS declares
  # ellipsoidal heights.
  datum: auto
  # One raster of height error [m, one sigma] for each of `files`. Where DEMs overlap, they are then
  # averaged by inverse variance.
  quality: []
  # Download the Copernicus GLO-30 tiles under the scene, and use them wherever `files` have no data.
  fetch: false
  # Where `fetch` finds the tiles.
  url: 'https://copernicus-dem-30m.s3.amazonaws.com'
  # Where `fetch` finds the 90 m tiles for land that `url` lacks, or `off`. `auto` is Copernicus' own
  # address if `url` is, and otherwise `url` with `30m` in its path changed to `90m`.
  fallback_url: auto

envi:
  # The instrument, such as AVIRIS-NG, PRISM or HySpex. Default: from `sensor type` or the file's name.
  sensor: null
  # What the cube holds. Default: from the header, else from the file's name, else from its spectrum.
  quantity: null
  # Such as W/m2/sr/um or microflicks. Default: the header's, else uW/cm2/sr/nm, as AVIRIS and PRISM deliver
  # it, or W/m2/sr/nm for HySpex.
  radiance_unit: null
  # Stored values times this are radiance in its unit, or reflectance from 0 to 1: 0.01 for per cent. It
  # replaces the gains and factors that the files state.
  scale: null
  # The stored value that means no data. Default: `data ignore value`, else -9999.
  nodata: null
  # The image of path length and angles, or its header. Default: found by its name.
  obs: null
  # The image of positions and heights, or its header. Default: found by its name.
  loc: null
  # Of the coordinates in `map info`, or of eastings and northings in the loc file, such as EPSG:32611.
  # Default: from the headers.
  crs: null
  # Text table of band centres and, optionally, widths (nm or µm), one row a band.
  bands: null
  # Of acquisition, in UTC, such as 2017-11-08T18:42. Default: from the header or the file's name.
  time: null
  # Degrees north. Default: from the loc file or the map.
  latitude: null
  # Degrees east. Default: from the loc file or the map.
  longitude: null
  # Metres above sea level. Default: from the loc file, else sea level.
  ground_elevation: null
  # Metres above sea level. Default: from the path length in the obs file, else above the atmosphere.
  sensor_altitude: null
  # Degrees. Default: from the obs file or the header, else from time and place.
  sun_zenith: null
  # Degrees clockwise from north. Default: as for the zenith.
  sun_azimuth: null
  # Degrees. Default: from the obs file, else nadir.
  view_zenith: null
  # Degrees clockwise from north, from the ground to the sensor. Default: from the obs file.
  view_azimuth: null

output:
  # Container of L1B, L1C and L2A: DLR's layout with a GeoTIFF, cloud-optimised GeoTIFF, ENVI or lossless
  # JPEG 2000 cube, or one CF netCDF file or Zarr store. All hold the same values; geotiff is the fastest.
  format: geotiff

field:
  # A table with a row for each measured target: its `file` of reflectance, where it lies, and the
  # atmosphere. `docs/validation.md` lists the columns.
  sites: null
  # A vector file of polygons. A site that has the name of one is that polygon, and needs no place.
  plots: null
  # RadCalNet's daily `.input` and `.output` files.
  radcalnet: []
  # Of the reflectance in the sites' files. `auto` tells it from headings and size, or stops to ask.
  unit: auto
  # The reflectance of one count in those files, such as 0.0001. It outranks `unit`.
  scale: null
  # Remove the steps between a spectrometer's detectors, by shifting or by scaling the outer ones.
  splice: none
  # The last wavelength of each detector but the last [nm]. Default: from the file, or as for an ASD.
  splice_at: []

trend:
  # Of the centre of a stable site [degree]. Required.
  longitude: null
  # Of the centre of that site [degree]. Required.
  latitude: null
  # Side of the square that is averaged [m].
  size: 900.0

registration:
  # The two bands to compare [nm], the reference first. By default VNIR and SWIR in their overlap.
  wavelengths: null
