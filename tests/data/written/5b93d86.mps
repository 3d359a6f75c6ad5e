NAME jaxipm
OBJSENSE
 MAX
ROWS
 N cost
 L r0
 E r1
COLUMNS
 café cost 3.0
 café r0 1.0
 café r1 1.0
 Constant cost 2.0
 Constant r0 2.0
 Constant r1 -1.0
RHS
 set cost 10.5
 set r0 8.0
 set r1 1.0
RANGES
BOUNDS
 UP set café 4.0
 FX set Constant 1.0
ENDATA
