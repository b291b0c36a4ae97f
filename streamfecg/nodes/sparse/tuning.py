P = dict(
    d1=0.7, d2=0.3, shapes=4, wiener=1.0, nstep=1.022, minsnr=1.5, minsize=0.09, share=0.75, young=3, disguise=0.65,
    disgain=0.55, novel=0.3, trust=9, dgain=1.5, dfloor=0.0003, dyoung=0.05,
    long=0.05, load=0.003, past=22, ddiag=0.3, spread=0.2, nu=8, kfloor=1.0, scale=0.03, cap=6, tail=2.0, beatcost=0.5,
    memory=30, smooth=0.35, pcap=3, pbias=1.5, on=12, top=20, sure=13, near=0.3, veto=-4, window=1500, phit=-4, pr=1.0,
    minhz=21, steady=3,fast=150,fastp=3,idle=600,nearfloor=-1.5,mature=0.5, shadow=30, dbg0=0,dbg1=0,ccap=3, x1=16,votesize=0.6, maxhz=46,gate=0.7,lockt=0.45,lockmem=1000,x0=1000,due=0.85,duesize=0.03,bigdue=9,shows=0.7,duevote=0.35,vote=0.6, norm=1,least=1.2,tleast=-99,seeds=8,prune=0.7,every=256,promise=5,mmem=14, pause=10,kscale=1,slow=1.5,lockw=6,lockev=7,lockc=0.3,treach=4,tramp=4,ptrust=2,pdoubt=0.5, beam=9, hole=0.4, shrink=0.9, gstep=0.1, strong=6,strongk=1,r0=1.5,r1=1,rs=0.02,rcap=3,ek=1, rounds=1,
)
