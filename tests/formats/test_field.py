import numpy as np
import pytest
from numpy.testing import assert_allclose
from spectral.io import envi

from enmap_nb.errors import ProductError
from enmap_nb.formats.field import is_image, read_spectra
from enmap_nb.formats.field.radcalnet import read_radcalnet

NM = np.arange(400, 2401, 100)
GRASS = np.round(np.where(NM < 750, 0.04 + NM / 1e5, 0.5 - NM / 7000), 4)
WATER = np.round(np.where(NM < 650, 0.008, 0.0004), 4)


def table(row="{nm},{fraction}", head="wavelength,reflectance\n", values=GRASS):
    rows = (
        row.format(nm=nm, um=nm / 1000, fraction=value, percent=round(100 * value, 2), index=index)
        for index, (nm, value) in enumerate(zip(NM, values))
    )
    return head + "\n".join(rows) + "\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "spectrum.txt").write_bytes(text.encode(encoding))
    return read_spectra(tmp_path / "spectrum.txt", **options)


SAVED = {
    "plain": table(),
    "no heading": table(head=""),
    "micrometres": table("{um},{fraction}"),
    "per cent": table("{nm},{percent}"),
    "per cent signs": table("{nm}\t{percent} %", ""),
    "units in a row of their own": table("{um}\t{percent}", "Wavelength\tR\nµm\t%\n"),
    "semicolons and decimal commas": table("{um};{percent}", "Wellenlänge;Reflexion\n").replace(".", ","),
    "spaces and decimal commas": table("  {um}   {fraction}", "").replace(".", ","),
    "quoted decimal commas": table('"{nm}","{fraction}"').replace(".", ","),
    "space after the comma": table("{nm}, {fraction}, 0.01", "nm, mean, std\n"),
    "bars": table("{nm}|{fraction}", ""),
    "title and footer": table(head="Plot 12, 8 Nov 2017, 50 % cloud\n\nnm,grass\n") + "End of 21 rows\n",
    "empty rows and CRLF": table("{nm},{fraction}\n,\n").replace("\n", "\r\n"),
    "thousands separators": table("{nm:,};{fraction}", ""),
    "row numbers": table("{index},{nm},{fraction}", ",wavelength,reflectance\n"),
    "wavelength last": table("{fraction},{nm}", "grass,wavelength\n"),
    "remarks": table("{nm},{fraction},clear sky", "nm,grass,remark\n"),
    "falling": "\n".join(table(head="").splitlines()[::-1]),
    "radiances beside it": table(
        "{nm}\t150.2\t33.1\t{percent}", "Wvl\tRad. (Ref.)\tRad. (Target)\tReflect. %\n"
    ),
    "widths and counts beside it": table("{nm},8.5,{fraction},12", "Wavelength,FWHM,Reflectance,n\n"),
    "readings beside it": table("{nm},80,12,{fraction}", "Wavelength,Reference,Target,Reflectance\n"),
    "SD in its name": table(head="nm,Site SD 1\n"),
    "one row a spectrum": f"name,{','.join(map(str, NM))}\ngrass,{','.join(map(str, GRASS))}\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, way):
    spectra = read(tmp_path, SAVED[way])
    assert_allclose(spectra["wavelength"], NM)
    assert_allclose(spectra, GRASS[None], rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1251", "cp850"])
def test_encodings(tmp_path, encoding):
    assert_allclose(read(tmp_path, table("{um}\t{percent}", "Wavelength (µm)\tR (%)\n"), encoding)[0], GRASS)


REFUSED = {
    "may be decimal marks or separators": table("{nm},{percent}", "").replace(".", ","),
    "may be fractions or per cent": table("{nm},{percent}", values=WATER),
    "says per cent, but": table(head="nm,reflectance (%)\n"),
    "scale factor": table(values=GRASS * 1000),
    "no column of reflectance": table(head="nm,radiance\n"),
    "line 2: '#DIV/0!' is not a number": table().replace("0.044", "#DIV/0!"),
    "not wavelengths that rise or fall": table("{index},{fraction}", ""),
    "line 21 has fewer": table("{nm} 0.2 {fraction}", "").replace("2400 0.2", "2400"),
    "others like fractions": table("{nm},{percent},{fraction}", "nm,a (%),b\n"),
    "lists wavenumbers": table(head="Wavenumber (cm-1),R\n"),
    "holds no table": "wavelength,reflectance\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_ambiguous_file_gets_a_message_with_the_cause(tmp_path, cause):
    with pytest.raises(ProductError, match=f"spectrum.txt.*{cause}"):
        read(tmp_path, REFUSED[cause])


def test_dark_water_is_read_once_its_unit_is_known(tmp_path):
    assert_allclose(read(tmp_path, table(values=WATER))[0], WATER)
    assert_allclose(read(tmp_path, table("{nm},{percent}", "nm,R %\n", WATER))[0], WATER)
    assert_allclose(read(tmp_path, table("{nm},{percent}", values=WATER), unit="percent")[0], WATER)


def test_flags_and_gaps_are_missing_values(tmp_path):
    text = table().replace("0.045", "-1.23e34").replace("0.046", "").replace("0.047", "-1")
    assert np.flatnonzero(read(tmp_path, text)[0].isnull()).tolist() == [1, 2, 3]


def test_a_library_that_another_program_wrote(tmp_path):
    header = {"wavelength": NM / 1000, "spectra names": ["grass", "pond"], "reflectance scale factor": 10000}
    envi.SpectralLibrary(1e4 * np.stack([GRASS, WATER]), header).save(str(tmp_path / "library"))
    for name in ("library.sli", "library.hdr"):
        assert_allclose(read_spectra(tmp_path / name).sel(spectrum="pond", wavelength=NM), WATER, rtol=1e-6)
    (tmp_path / "library.sli").write_bytes(b"cut")
    with pytest.raises(ProductError, match="cut off"):
        read_spectra(tmp_path / "library.sli")


def test_real_files(data):
    lawn = data / "pasadena_avirisng" / "beckman_lawn_field.txt"
    assert_allclose(read_spectra(lawn), np.loadtxt(lawn)[None, :, 1])
    soils = np.fromfile(data / "speclib" / "soils.img", "<f4").reshape(141, 2151)
    assert_allclose(read_spectra(data / "speclib" / "soils.hdr"), soils)
    minerals = read_spectra(data / "speclib" / "usgs_named_aviris224.csv").sel(wavelength=slice(2100, 2370))
    kaolinite = next(name for name in minerals["spectrum"].values if name.lower().startswith("kaolinite"))
    assert minerals.sel(spectrum=kaolinite).idxmin() == pytest.approx(2200, abs=10)


@pytest.mark.parametrize("resave", [str, lambda text: text.replace("\t", ";").replace(".", ",")])
def test_radcalnet(data, tmp_path, resave):
    text = resave((data / "radcalnet" / "BTCN02_2018_148_v00.03.input").read_text())
    (tmp_path / "day.input").write_text(text, encoding="utf-16")
    day = read_radcalnet(tmp_path / "day.input")
    assert day.attrs == {"site": "BTCN02", "longitude": 109.6272, "latitude": 40.85486, "elevation": 1270}
    first = day.sel(time="2018-05-28T04:00")
    assert day.sizes["time"] == 7 and first["reflectance"].count() == 61
    assert_allclose(first["reflectance"].sel(wavelength=[400, 550, 860]), [0.0802, 0.1912, 0.2090])
    assert_allclose(first[["pressure", "aot550", "angstrom"]].to_array(), [869, 0.2981, 0.0658])
    assert first["uncertainty"][0] == 0.0023

    (tmp_path / "day.input").write_text("\n".join(text.splitlines()[:300]))
    with pytest.raises(ProductError, match="cut off"):
        read_radcalnet(tmp_path / "day.input")


def test_archives_are_products_and_not_spectra(tmp_path):
    assert all(is_image(tmp_path / name) for name in ("order.tar.gz", "order.tgz", "order.ZIP"))
    assert not is_image(tmp_path / "grass.csv")
