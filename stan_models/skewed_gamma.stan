// Known answer: independent Gamma(shape, rate 2) with shapes 1, 2 and 5.
// The means are 0.5, 1 and 2.5, and the variances 0.25, 0.5 and 1.25.
parameters {
  vector<lower=0>[3] x;
}
model {
  x ~ gamma([1, 2, 5]', 2);
}
