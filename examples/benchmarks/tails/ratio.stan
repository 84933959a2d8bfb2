// A ratio whose denominator may be near zero.
parameters { real a; real q; }
model {
  [a, q] ~ normal(0, 10);
  1.6 ~ normal(a, 0.5);
  2 ~ normal(a * q, 0.5);
}
