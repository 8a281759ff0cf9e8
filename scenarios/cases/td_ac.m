function mpc = td_ac
%TD_AC  A synthetic 115 kV system of five buses, for the scenario td_ac. Every number is made up.
%
%   1 coast ====== 3 city ====== 4 valley ------ 5 village
%        \          /
%         2 hills -+             ====== is a double circuit

mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	20	6	0	0	1	1	0	115	1	1.05	0.95;
	2	2	10	3	0	0	1	1	0	115	1	1.05	0.95;
	3	1	90	25	0	20	1	1	0	115	1	1.05	0.95;
	4	1	18	5	0	0	1	1	0	115	1	1.05	0.95;
	5	1	8	4	0	0	1	1	0	115	1	1.05	0.95;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	120	0	80	-40	1.03	100	1	150	40;
	2	40	0	50	-25	1.03	100	1	80	0;
	2	0	0	20	-10	1.03	100	1	40	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	3	0.020	0.10	0.02	90	0	0	0	0	1	-360	360;
	1	3	0.020	0.10	0.02	90	0	0	0	0	1	-360	360;
	1	2	0.020	0.10	0.02	90	0	0	0	0	1	-360	360;
	2	3	0.016	0.08	0.02	90	0	0	0	0	1	-360	360;
	3	4	0.070	0.26	0.03	60	0	0	0	0	1	-360	360;
	3	4	0.070	0.26	0.03	60	0	0	0	0	1	-360	360;
	4	5	0.030	0.10	0.01	40	0	0	0	0	1	-360	360;
];

%	model	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.06	22	0;
	2	0	0	3	0.10	58	0;
	2	0	0	3	0.80	190	0;
];

mpc.bus_name = {'coast'; 'hills'; 'city'; 'valley'; 'village'};
mpc.gen_name = {'steam'; 'gas'; 'peaker'};
