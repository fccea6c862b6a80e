"""Errors as the papers print them: (mean, largest) of the voltage magnitude, in 1e-5 p.u."""

Figures = tuple[float, float] | None

# Taheri, Gupta and Molzahn, Optimizing Parameters of the LinDistFlow Power Flow Approximation for
# Distribution Systems, Tables I to III. Columns: LinDistFlow, parameterized, lossy, decoupled and
# optimized; None where a table has no figure.
# fmt: off
TAHERI: dict[str, dict[str, tuple[Figures, ...]]] = {
    "base": {
        "case22": ((23, 30), (14, 25), (236, 314), (40, 66), (1, 1)),
        "case33bw": ((198, 284), (80, 125), (288, 402), (368, 638), (15, 25)),
        "case69": ((119, 388), (75, 290), (112, 327), (186, 766), (23, 94)),
        "case85": ((531, 663), (180, 221), (206, 261), (942, 1377), (56, 75)),
        "case_ieee123": ((218, 255), (160, 186), (494, 579), (348, 460), (18, 34)),
        "case141": ((152, 207), (71, 99), (326, 409), (280, 453), (3, 4)),
        "case533mt_hi": ((31, 79), None, None, None, (1, 5)),
        "case906": ((2552, 2566), None, None, None, (37, 119)),
        "ieee13": ((2642, 5899), None, None, None, (901, 3558)),
        "ieee37": ((2022, 3435), None, None, None, (325, 710)),
        "ieee123": ((1388, 3707), None, None, None, (340, 1322)),
    },
    "high": {
        "case22": ((50, 132), (20, 80), (376, 733), (91, 280), (28, 97)),
        "case33bw": ((418, 1573), (239, 1018), (556, 1713), (795, 3133), (224, 1254)),
        "case69": ((254, 2253), (199, 1975), (278, 1926), (403, 3929), (129, 1572)),
        "case85": ((1156, 4700), (817, 3471), (1037, 2487), (2055, 8027), (719, 3373)),
        "case_ieee123": ((464, 1294), (301, 800), (900, 2017), (555, 2173), (258, 766)),
        "case141": ((323, 1070), (234, 648), (601, 1501), (608, 2134), (182, 802)),
        "case533mt_hi": ((67, 362), None, None, None, (37, 278)),
        "case906": ((2501, 2571), None, None, None, (358, 949)),
        "ieee13": ((6549, 18626), None, None, None, (5147, 14138)),
        "ieee37": ((6294, 22921), None, None, None, (5907, 20931)),
        "ieee123": ((3884, 13387), None, None, None, (2379, 12065)),
    },
    "random": {
        "case22": ((24, 90), (10, 57), (220, 477), None, (2, 11)),
        "case33bw": ((114, 443), (51, 312), (262, 662), None, (19, 124)),
        "case69": ((77, 918), (51, 816), (101, 476), None, (17, 347)),
        "case85": ((278, 735), (56, 321), (261, 347), None, (31, 257)),
        "case_ieee123": ((120, 300), (80, 227), (392, 624), None, (72, 139)),
        "case141": ((84, 241), (35, 108), (273, 516), None, (13, 102)),
        "case533mt_hi": ((18, 97), None, None, None, (13, 61)),
        "case906": ((2548, 2569), None, None, None, (51, 265)),
        "ieee13": ((2703, 13930), None, None, None, (1335, 8872)),
        "ieee37": ((1438, 7639), None, None, None, (1058, 5453)),
        "ieee123": ((1274, 5455), None, None, None, (637, 3506)),
    },
}

# Huang, Cui, Zhou and Bernstein, A Generalized LinDistFlow Model for Power Flow Analysis, Tables I
# and II. Columns: LinDistFlow, generalized and fixed-point.
HUANG = {
    "loads": {
        "ieee13": ((103, 1620), (85.5, 1480), (94.1, 2350)),
        "ieee37": ((35.6, 295), (16.8, 214), (29.9, 423)),
        "ieee123": ((143, 938), (64.4, 704), (103, 1140)),
    },
    "with DER": {
        "ieee13": ((93.2, 1320), (75.5, 1150), (79.9, 1930)),
        "ieee37": ((13, 120), (8.39, 106), (10.5, 205)),
        "ieee123": ((39.7, 333), (23.6, 263), (32.6, 490)),
    },
}
# fmt: on

# The lowest voltage under that paper's reference load.
HUANG_LOWEST_VM = {"ieee13": 0.938, "ieee37": 0.946, "ieee123": 0.908}
