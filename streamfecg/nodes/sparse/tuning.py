P = dict(
    d1=0.7, d2=0.3, shapes=4, wiener=1.0, nstep=1.012, minsnr=1.5, minsize=0.09, share=0.75, young=3, disguise=0.65,
    disgain=0.55, novel=0.3, trust=9, dgain=2, dfloor=0.001, dyoung=0.05,
    long=0.1, load=0.003, past=20, ddiag=0.3, spread=0.25, nu=8, kfloor=1.0, scale=0.02, cap=6, tail=2.0, beatcost=1.0,
    memory=30, smooth=0.5, pcap=4, pbias=1.0, on=12, top=20, sure=13, near=0.3, veto=-4, window=1500, phit=-4, pr=1.0,
    minhz=19, rounds=2,
)
