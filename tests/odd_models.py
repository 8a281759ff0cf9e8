"""Small synthetic models, each with one kind of element, control or option."""

BASE = """Clear
New Circuit.synthetic basekv=12.47 pu=1.01 bus1=a mvasc3=900 mvasc1=950
New Linecode.wire nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=9 c0=4 units=km normamps=300
New Line.ab bus1=a bus2=b linecode=wire length=3 units=km
New Line.bc bus1=b bus2=c linecode=wire length=1 units=km
New LoadShape.p npts=4 interval=1 mult=(0.5 1.2 0.1 0.8)
New LoadShape.pq npts=3 interval=1 mult=(1 0.6 0.3) qmult=(0.2 0.9 -0.4)
New LoadShape.kva npts=3 interval=1 mult=(200 70 50) qmult=(50 0 -9) useactual=yes
New LoadShape.kw npts=3 interval=1 mult=(40 290 10) useactual=yes
New LoadShape.pu npts=3 interval=1 mult=(1.03 0.97 1)
New Load.town bus1=b kv=12.47 kw=1200 pf=0.9 daily=p
New Load.mill bus1=c kv=12.47 kw=400 pf=0.95 daily=pq
{before}
Set VoltageBases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
{after}
"""


def model(text):
    """`text` has the model's own lines, then after a `|` those that follow CalcVoltageBases."""
    before, _, after = text.replace("; ", "\n").partition("|")
    return BASE.format(before=before, after=after)


AT_C = "bus1=c kv=12.47"
PV = f"New PVSystem.roof {AT_C} pmpp=500 kva=520"
GENERATOR = f"New Generator.g {AT_C} kw=300 kvar=120"
HOLDING = f"New Generator.g {AT_C} kw=300 model=3 vpu=1 maxkvar=2000 minkvar=-2000"
STORAGE = f"New Storage.bank {AT_C} kwrated=600 kva=600 kwhrated=3000 %stored=80"
BANK = f"New Capacitor.bank {AT_C} kvar=600"
BY_VOLTS = "New CapControl.v capacitor=bank element=Line.bc type=voltage ptratio=60 on=110 off=128"
REGULATOR = (
    "New Transformer.reg buses=[c d] kvs=[12.47 12.47] kvas=[500 500] xhl=0.1; "
    "New RegControl.reg transformer=reg winding=2 vreg=126 band=2 ptratio=60; "
    "New Load.far bus1=d kv=12.47 kw=300"
)
HIGH_LEG = (
    "New Transformer.light phases=1 windings=3 buses=[c.1.0 s.{0}.0 s.0.{1}] kvs=[7.2 0.12 0.12] "
    "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4; "
    "New Transformer.power phases=1 buses=[c.2.0 s.{1}.{2}] kvs=[7.2 0.24] kvas=[25 25] xhl=2; "
    "New Line.drop bus1=s bus2=t length=0.01; New Line.pump phases=2 bus1=t.{1}.{2} bus2=u.{1}.{2} "
    "length=0.01; New Load.motor bus1=t conn=delta kv=0.24 kw=12; "
    "New Load.lamp phases=1 bus1=t.{0} kv=0.12 kw=4"
)
ZIP = "zipv=[0.3 0.3 0.4 0.2 0.3 0.5 0.6]"

SNAPSHOTS = {
    **{f"load model {n}": f"Edit Load.town model={n} {ZIP}" for n in range(1, 9)},
    **{f"generator model {n}": f"{GENERATOR} model={n}" for n in (1, 2, 4, 5, 7)},
    "generator holds its voltage": HOLDING,
    "generator holds its voltage, solved": f"{HOLDING}|Set MaxIterations=200; Solve",
    "generator at its limit": f"{HOLDING} vpu=0.95 minkvar=-200|Solve",
    "generator by load level": f"{GENERATOR} dispmode=loadlevel dispvalue=0.9",
    "genmult": f"{GENERATOR}|Set GenMult=0.5",
    "fixed and exempt": "Edit Load.town status=fixed; Edit Load.mill status=exempt|Set LoadMult=2",
    "growth": "New GrowthShape.g npts=2 year=[1 3] mult=[1.1 1.05]; Edit Load.mill growth=g"
    "|Set %Growth=7; Set Year=4",
    "pv": f"{PV} irradiance=0.7 pf=-0.95",
    "storage": f"{STORAGE} state=discharging %discharge=40",
    "isource": "New Isource.i bus1=c amps=9 angle=20",
    "vccs": "New VCCS.v bus1=c phases=3 prated=1e5 vrated=12470",
    "machine": f"New IndMach012.m {AT_C} kw=200 kva=300",
    "fault": "New Fault.f bus1=c.1 phases=1 r=300",
    "reactors": f"New Reactor.shunt {AT_C} kvar=300 rp=9000; New Reactor.tie bus1=a bus2=c r=3 x=9",
    "lossy and series capacitors": f"{BANK} r=2; New Capacitor.tie bus1=a bus2=c cuf=90 r=1",
    "gic transformer": "New GICTransformer.g bush=c busnh=c.0.0.0 r1=4000 type=gsu",
    "autotransformer": "New AutoTrans.t buses=[c d] kvs=[12.47 4.16] kvas=[900 900] xhx=4; "
    "New Load.far bus1=d kv=4.16 kw=300",
    "neutral impedance": "Edit Load.mill bus1=c.1.2.3.4 rneut=5; "
    "New Reactor.n phases=1 bus1=c.4 r=9",
    "open phase": "|Open Line.bc 1 2",
    "bank with an open phase": f"{BANK}|Open Capacitor.bank 1 2",
    "bank open at its neutral": f"{BANK}|Open Capacitor.bank 2",
    "controlled bank left open": f"{BANK}; {BY_VOLTS}|Open Capacitor.bank 1; Solve",
    "controls off": f"{REGULATOR}|Set ControlMode=Off",
    "regulator": REGULATOR,
    "switch left open": "New SwtControl.s switchedobj=Line.bc normal=closed state=open|Solve",
    "switch about to open": "New SwtControl.s switchedobj=Line.bc action=open",
    "relay left open": "New Relay.r monitoredobj=Line.bc normal=closed state=open|Solve",
    "recloser left open": "New Recloser.r monitoredobj=Line.bc normal=closed state=open|Solve",
    "fused line opened": "New Fuse.f Line.bc ratedcurrent=99|Open Line.bc 1; Solve",
    "newton": "|Set Algorithm=Newton; Solve",
    "admittance": f"{GENERATOR}; {PV}|Set LoadModel=Admittance; Solve",
    "loose options": "|Set Tolerance=0.01 MinIterations=1 MaxIterations=2; Solve",
    "line options": "|Set EarthModel=Carson LongLineCorrection=yes; Solve",
    "two sources": "New Vsource.other bus1=c basekv=12.47 pu=1 angle=-0.5 mvasc3=50 mvasc1=50",
    "series source": "New Vsource.boost bus1=d bus2=c basekv=0.2 r1=0.1 x1=0.1 r0=0.1 x0=0.1; "
    "New Load.far bus1=d kv=12.47 kw=300",
    "duplicates": f"Set AllowDuplicates=yes; {BANK}; {BANK} kvar=90; Edit Capacitor.bank kvar=300",
    "grounded corner": "New Transformer.t buses=[c s.1.0.3] conns=[delta delta] kvs=[12.47 0.48] "
    "kvas=[150 150] xhl=2; New Load.motor bus1=s.1.0.3 conn=delta kv=0.48 kw=30",
    "high leg": HIGH_LEG.format(1, 2, 3),
}

VOLT_VAR = "New XYCurve.vv npts=4 xarray=[0.5 0.97 1.0 1.5] yarray=[1 1 -1 -1]"
_HELD = {
    "InvControl": f"{PV} irradiance=0.6; {VOLT_VAR}; New InvControl.i mode=voltvar vvc_curve1=vv",
    "ExpControl": f"{PV} irradiance=0.6; New ExpControl.e vreg=0.99 slope=20",
    "GenDispatcher": f"{GENERATOR}; New GenDispatcher.d element=Line.ab kwlimit=900 kwband=20",
    "StorageController": f"{STORAGE}; New StorageController.s element=Line.ab monphase=avg "
    "kwtarget=1200",
}
HELD = {
    f"{kind}{', solved' * bool(end)}": f"{text}|Set MaxControlIter=200; {end}"
    for kind, text in _HELD.items()
    for end in ("", "Solve")
}

CLOCK = f"{BANK} states=[0]; New CapControl.t capacitor=bank element=Line.bc"
TIME_SERIES = {
    **{f"load model {n}": f"Edit Load.town model={n}" for n in (6, 7)},
    "actual kw on model 6": "Edit Load.town model=6 daily=kva",
    "actual kvar of 0": f"New Load.x {AT_C} kw=10 pf=-0.8 daily=kva",
    "exempt": "Edit Load.town status=exempt|Set LoadMult=0.5",
    "growth": f"New Load.x {AT_C} kw=10 pf=0.9 daily=kw|Set %Growth=10; Set Year=4",
    "cvr curve": "Edit Vsource.source pu=0.97; Edit Load.town model=4 vminpu=0.8 cvrcurve=pq",
    **{
        f"own hours, {how}": "New LoadShape.s npts=3 interval=0 hour=[0 2 3.5] mult=[0.4 1 0.7] "
        f"interpolation={how}; Edit Load.town daily=s yearly=s"
        for how in ("avg", "edge")
    },
    "pv": f"{PV} irradiance=0.9 pf=0.95 daily=p",
    "warm pv": "New TShape.t npts=3 interval=1 temp=[20 70 45]; "
    "New XYCurve.pt npts=2 xarray=[25 75] yarray=[1 0.8]; "
    f"{PV} daily=p yearly=pq tdaily=t p-tcurve=pt",
    **{f"generator model {n}": f"{GENERATOR} model={n} daily=pq yearly=p" for n in (1, 2, 4, 5, 7)},
    "generator without a yearly shape": f"{GENERATOR} daily=p",
    "generator in kw": f"{GENERATOR} daily=kva yearly=kva|Set GenMult=2",
    "generator holds its voltage": f"{HOLDING} daily=p yearly=p",
    "source": "Edit Vsource.source daily=pu",
    "source in kv": "New LoadShape.kv npts=2 interval=1 mult=(7 7.3) useactual=yes; "
    "Edit Vsource.source daily=kv",
    "second source": "New Vsource.other bus1=c basekv=12.47 mvasc3=50 mvasc1=50 daily=pu",
    "isource": "New Isource.i bus1=c amps=9 daily=p",
    "clock": f"{CLOCK} type=time on=2 off=4",
    "signal": "New LoadShape.on npts=3 interval=1 mult=(0 1 1); "
    f"{CLOCK} type=follow controlsignal=on",
}
