"""EnMAP's bands and noise in orbit, in detector order: 91 VNIR bands, then 133 SWIR bands.

Centres and widths are those of DLR's L1B products of August 2022, rounded to 0.01 nm. The noise is our fit,
band by band, to the parametric model that GFZ publishes with EnPT. That model has no value near zero radiance
in 22 bands; there the floor is interpolated between the neighbouring bands. At 1958 nm it changes sign, and
the next band's figures stand in.
"""

import numpy as np
import xarray as xr

VNIR_BANDS = 91

# From zero to the first centre, and on from each centre to the next [0.01 nm].
_CENTRE_STEPS = """
41824 563 542 524 507 495 484 477 472 470 468 467 467 466 468 469 472 474 478 481 484 488 491 496 499 504
509 513 519 524 529 535 541 546 554 560 567 574 582 591 599 607 612 618 624 630 637 643 649 655 663 669 677
683 691 697 704 711 717 723 729 735 741 745 751 756 761 765 771 774 779 783 787 791 795 797 801 804 806 808
810 811 812 813 814 814 814 814 814 815 815 -9082 961 975 989 1002 1015 1027 1039 1051 1063 1073 1084 1095
1105 1114 1123 1132 1140 1148 1155 1162 1168 1173 1178 1183 1186 1189 1192 1194 1195 1197 1197 1199 1199
1200 1199 1199 1198 1197 1196 1195 1193 1190 1188 7062 1164 1159 1155 1151 1147 1142 1138 1134 1129 1125
1120 1116 1110 1107 1101 1097 1092 1087 1083 1077 1073 1067 1063 1057 1053 1047 1043 17961 954 951 946 942
937 933 929 925 921 917 912 908 905 900 897 892 888 885 881 877 873 870 865 863 858 855 851 848 844 841 838
834 830 828 824 820 818 814 811 808 805 802 798 795 792 790 786 783 780 777 774 771 768 765 762 760 756 754
750 748
"""
# Full width at half maximum [0.01 nm].
_WIDTHS = """
700 667 642 625 613 606 601 598 595 592 589 586 583 581 580 580 581 584 587 591 596 601 607 612 618 624 629
635 641 647 653 658 664 670 676 682 688 695 702 710 718 725 733 741 748 755 762 769 776 783 790 797 805 813
821 829 838 847 855 864 872 880 888 896 903 910 917 924 930 937 944 951 958 966 974 982 991 999 1008 1016
1025 1034 1042 1051 1059 1066 1072 1075 1075 1072 1064 918 932 945 958 971 983 994 1006 1016 1027 1037 1048
1058 1068 1077 1086 1094 1102 1108 1114 1120 1124 1128 1131 1134 1137 1138 1140 1141 1142 1143 1143 1143
1143 1143 1142 1141 1139 1138 1136 1134 1132 1130 1127 1109 1105 1102 1098 1094 1090 1086 1082 1077 1073
1069 1064 1060 1055 1051 1046 1042 1037 1033 1028 1023 1019 1014 1010 1005 1001 996 992 917 913 909 905 901
897 893 889 885 881 878 874 870 866 863 859 855 852 848 844 841 837 834 830 827 823 820 816 813 810 806 803
800 797 794 791 788 785 782 779 776 773 770 767 764 761 759 756 753 750 747 744 741 738 735 732 729 726 722
719 716
"""
# Noise without light [0.001 mW m-2 sr-1 nm-1].
_FLOOR = """
567 275 196 139 135 136 143 142 139 136 133 130 127 125 122 119 116 114 111 108 105 102 100 68 59 48 29 86
83 80 77 74 71 69 66 64 85 84 83 82 80 79 78 77 75 74 74 73 73 72 71 71 70 71 70 69 69 71 73 73 56 57 59 62
64 66 68 70 28 35 43 49 80 82 84 86 88 90 92 104 88 79 77 75 74 75 77 80 81 67 52 100 89 79 76 74 75 78 80
67 53 48 47 45 43 42 41 39 37 36 36 35 34 45 45 44 43 41 40 35 36 36 37 38 38 38 37 37 37 37 36 36 35 35 35
30 29 29 29 29 29 29 29 29 29 30 30 31 31 31 31 31 31 31 30 30 30 30 30 30 30 29 29 21 21 21 21 21 21 21 21
21 21 21 21 21 21 22 22 21 21 21 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22 22
22 22 22 22 22 22 22 22 22 22 22 22 22 22 23 30 33
"""
# Noise that grows with the root of the radiance, at 1 mW m-2 sr-1 nm-1 [0.0001 mW m-2 sr-1 nm-1].
_SHOT = """
865 631 219 293 291 291 281 278 274 270 268 180 178 177 177 176 174 188 182 175 168 165 164 250 251 253 258
173 218 217 217 215 215 214 213 213 193 192 192 191 191 190 189 188 187 187 186 186 186 185 185 184 184 185
184 184 185 185 186 187 207 208 208 210 210 211 213 179 253 251 250 249 170 175 179 187 194 240 245 270 219
185 186 187 188 187 186 185 184 181 130 271 219 184 187 188 188 186 184 196 130 128 128 127 125 125 124 123
123 123 123 122 122 99 98 97 97 97 99 116 102 100 97 95 94 93 93 92 92 91 91 91 90 90 90 194 170 121 131 118
109 104 99 96 95 92 89 87 86 86 85 85 85 85 85 85 85 85 84 85 84 84 84 45 100 98 99 99 123 94 117 141 119
109 104 96 89 82 84 87 90 89 87 83 83 84 84 84 83 82 82 81 81 81 81 81 81 82 82 82 82 82 82 82 82 83 83 83
83 83 84 84 84 84 85 85 85 85 86 86 86 89 118 122
"""
# Noise in proportion to the radiance [0.00001].
_PROPORTIONAL = """
0 0 189 92 85 77 78 77 76 75 73 145 143 141 138 136 135 124 125 126 128 127 125 41 31 15 0 107 58 57 55 55
53 52 51 50 66 65 65 65 65 65 64 64 64 64 63 63 63 65 66 67 68 68 71 73 75 74 74 75 60 64 65 65 68 72 76 126
0 11 41 55 161 165 169 171 172 124 135 118 73 77 81 88 91 89 84 79 75 11 33 129 73 76 84 91 90 83 77 0 32 22
18 14 0 0 0 0 0 0 0 0 0 51 52 53 54 56 62 0 74 72 66 60 58 58 58 57 56 57 57 58 59 59 60 447 350 157 192 150
129 116 98 92 90 83 75 71 68 67 65 66 66 67 68 68 69 69 69 70 70 71 71 0 160 180 178 178 269 156 260 90 288
241 199 168 137 128 114 124 143 142 124 111 108 113 116 115 112 107 105 105 105 105 105 105 105 107 108 109
110 111 111 111 111 111 112 112 113 114 115 116 117 117 118 119 120 121 122 124 125 130 0 0
"""


def _figures(text: str) -> np.ndarray:
    return np.array(text.split(), dtype=float)


def band_set() -> xr.Dataset:
    """The band coordinates of the data model, and the three terms of `noise`."""
    wavelength = np.cumsum(_figures(_CENTRE_STEPS)) / 100
    number = np.arange(1, wavelength.size + 1)
    return xr.Dataset(
        {
            "noise_floor": ("band", _figures(_FLOOR) / 1e3),
            "noise_shot": ("band", _figures(_SHOT) / 1e4),
            "noise_proportional": ("band", _figures(_PROPORTIONAL) / 1e5),
        },
        coords={
            "band": number,
            "wavelength": ("band", wavelength, {"units": "nm"}),
            "fwhm": ("band", _figures(_WIDTHS) / 100, {"units": "nm"}),
            "detector": ("band", np.where(number <= VNIR_BANDS, "VNIR", "SWIR")),
        },
    )


def noise(tables: xr.Dataset, radiance: np.ndarray) -> np.ndarray:
    """Standard deviation of one sample of `radiance` (band, ...), both in mW m-2 sr-1 nm-1.

    `tables` is `band_set()` or calibration tables, cut to the bands of `radiance`.

    σ² = floor² + shot² L + (proportional L)², for the radiance L. Assumes that samples are independent.
    """
    shape = (-1,) + (1,) * (np.ndim(radiance) - 1)
    floor, shot, proportional = (
        tables[f"noise_{term}"].values.astype(np.float32).reshape(shape) ** 2
        for term in ("floor", "shot", "proportional")
    )
    light = np.maximum(radiance, 0)
    return np.sqrt(floor + light * (shot + proportional * light))


def detector_slices(bands: xr.Dataset) -> dict[str, slice]:
    """The positions of each detector's bands in a dataset that is in detector order."""
    names = bands["detector"].values
    found = {name: np.flatnonzero(names == name) for name in ("VNIR", "SWIR")}
    return {name: slice(int(at[0]), int(at[-1]) + 1) for name, at in found.items() if at.size}


def row_groups(bands: xr.Dataset) -> np.ndarray:
    """A number for each band, which is the same for bands on adjoining rows of one detector.

    The rows inside the two strong water vapour bands are not sent to the ground.
    """
    step = np.diff(bands["wavelength"].values)
    names = bands["detector"].values
    apart = (names[1:] != names[:-1]) | (np.abs(step) > 2 * bands["fwhm"].values[1:])
    return np.concatenate([[0], np.cumsum(apart)])
