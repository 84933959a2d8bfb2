// Known answer:
//   share is Dirichlet(2, 3, 5): means 0.2, 0.3 and 0.5, and variances mean (1 - mean) / 11.
//   bounded is -1 + 4 Beta(2, 3): mean 0.6 and sd 0.8.
//   sorted is two ordered standard normals: means -1/sqrt(pi) and 1/sqrt(pi), and variances 1 - 1/pi.
parameters {
  simplex[3] share;
  real<lower=-1, upper=3> bounded;
  ordered[2] sorted;
}
model {
  share ~ dirichlet([2, 3, 5]');
  target += beta_lupdf((bounded + 1) / 4 | 2, 3);
  sorted ~ std_normal();
}
