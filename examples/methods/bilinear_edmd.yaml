name: bilinear_edmd
_target_: bilinear_edmd.py:BilinearEDMD
degrees: [1, 2, 3]
