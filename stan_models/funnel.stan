// Neal's funnel, which is hard on purpose: no one step size suits both its neck and its mouth.
// Known answer: v is Normal(0, 3), and x / exp(v / 2) is standard normal and independent of v.
parameters {
  real v;
  vector[9] x;
}
model {
  v ~ normal(0, 3);
  x ~ normal(0, exp(v / 2));
}
