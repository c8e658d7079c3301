"""The right answers for every catalogue preset: `REFERENCE[model][preset]`.

They come from hand-linearised NumPy code, by two methods that agree to 2e-8. `r0` is good to 1e-8,
`r0_averaged` to 1e-5, `gradient` (dR0/dθ) to 1e-4 (1e-8 absolute where it is 0), and `growth_rate` to 1e-8
absolute.
"""

REFERENCE = dict(
    malaria_immunity=dict(
        extinction_1=dict(r0=0.369044379, r0_averaged=0.376735, growth_rate=-0.050775463),
        extinction_2=dict(r0=0.631436079, r0_averaged=0.636355, growth_rate=-0.034199838),
        persistence=dict(
            r0=1.425283296,
            r0_averaged=1.435599,
            growth_rate=0.018109084,
            gradient=dict(alpha_n=1.08118, d_v=-45.5527, mu_v=0.000356321, a=0.311124, b=0.0),
        ),
    ),
    zika=dict(
        ecuador=dict(
            r0=1.0191956,
            r0_averaged=0.807341,
            growth_rate=0.0010978967,
            gradient=dict(beta=16.881, d_v=-4.84842, a=-0.333612),
        ),
        colombia=dict(r0=0.842421479, r0_averaged=0.787246, growth_rate=-0.0076683491),
        ecuador_persistence=dict(r0=1.02834386, r0_averaged=0.816092, growth_rate=0.0016166158),
        colombia_persistence=dict(r0=0.999507527, r0_averaged=0.93161, growth_rate=-2.3668893e-05),
        ecuador_spraying=dict(
            r0=0.757947097,
            r0_averaged=0.662214,
            growth_rate=-0.014103675,
            gradient=dict(kill=-0.141411, kill_start=-0.000984531, kill_length=-0.00129847),
        ),
        ecuador_peak_spraying=dict(r0=0.756681765, r0_averaged=0.685284, growth_rate=-0.014640519),
        colombia_peak_spraying=dict(r0=0.920882906, r0_averaged=0.861488, growth_rate=-0.0040201783),
    ),
    lassa=dict(
        nigeria=dict(r0=17.172343398, r0_averaged=17.172343, growth_rate=0.042523764),
        extinction=dict(r0=1.379446076, r0_averaged=1.379446, growth_rate=0.0018660679),
        persistence=dict(
            r0=3.269564367,
            r0_averaged=3.269564,
            growth_rate=0.012880049,
            gradient=dict(beta_r=163.274, mu=-555.329, Pi_r=-0.000113711),
        ),
    ),
    malaria_larval=dict(
        persistence=dict(
            r0=1.71281916,
            r0_averaged=1.59127,
            growth_rate=0.060691613,
            gradient=dict(a_1=0.29517, b_1=0.078989, d_l=-0.00113819),
        ),
        extinction=dict(r0=0.383778562, r0_averaged=0.333091, growth_rate=-0.027032646),
        larval_control=dict(r0=0.228081263, r0_averaged=0.210965, growth_rate=-0.030040237),
        bite_control=dict(r0=0.259050878, r0_averaged=0.240643, growth_rate=-0.029545862),
        as_tabled=dict(r0=0.541640977, r0_averaged=0.503204, growth_rate=-0.022756667),
    ),
    malaria_thermal=dict(
        logistic=dict(
            r0=0.918052023,
            r0_averaged=1.381844,
            growth_rate=-0.0020021724,
            gradient=dict(alpha=9.18052, warming=0.198244),
        ),
        persistence=dict(
            r0=1.386246668,
            r0_averaged=1.095196,
            growth_rate=0.0081773128,
            gradient=dict(alpha=13.8625, warming=-0.130315),
        ),
        extinction=dict(r0=0.831748001, r0_averaged=0.657118, growth_rate=-0.0036326492),
        bistable=dict(r0=0.942647734, r0_averaged=0.744733, growth_rate=-0.00123467),
    ),
    malaria_rainfall=dict(
        asendabo=dict(
            r0=2.7520539,
            r0_averaged=2.871984,
            growth_rate=0.016129631,
            gradient=dict(beta_vh=5.73345, warming=0.781701, spraying=-28.1982),
        ),
        constant_climate=dict(r0=2.119661192, r0_averaged=2.119661, growth_rate=0.01003548),
    ),
)
