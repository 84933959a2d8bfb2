// The order is declared.
data { int d; }
parameters { ordered[d] x; }
model { x ~ std_normal(); }
