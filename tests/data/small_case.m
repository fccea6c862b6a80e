function mpc = small_case
% A made-up feeder, written in ohms and kW as MATPOWER's distribution cases are. Café.
mpc.version = '2';
mpc.baseMVA = 50/5;
mpc.bus = [ % bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
	7	3	0	0	0	0	1	1	0	22/sqrt(4)	1	1.1	0.9
	3	1	900	0	0	0	1	1	0	11	1	1.1	0.9;
	12	1	-200 ...
		0	0	0	1	1	0	11	1	1.1	0.9;
];
mpc.gen = [7, 0, 0, Inf, -Inf, 1.02, 10, 1, 10, 0];
mpc.branch = [
	7	3	1.21	2.42	0	0	0	0	0	0	1	-360	360;
	12	3	2.42	1.21	0	0	0	0	0	0	1	-360	360;
];
mpc.bus_name = {'a; b'; 'it''s % here'; '}'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
mpc.branch(:, [3 4]) = mpc.branch(:, 3:4) / (mpc.bus(1, BASE_KV)^2 / mpc.baseMVA);
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf)) / 1e3;
mpc.bus(:, PD) = mpc.bus(:, PD) * pf / 1e3;
