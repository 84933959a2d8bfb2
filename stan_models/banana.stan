// A curved ridge. Known answer: x is standard normal, and y - (x^2 - 1) / 2 is Normal(0, 0.5), independent
// of x. So y has mean 0 and variance 0.75.
parameters {
  real x;
  real y;
}
model {
  x ~ std_normal();
  y ~ normal((square(x) - 1) / 2, 0.5);
}
