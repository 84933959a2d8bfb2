// Correlated varying intercepts and slopes, for calibration.py.
data {
  int N;
  int G;
  array[N] int group;
  vector[N] x;
  vector[N] y;
}
parameters {
  vector[2] beta;
  vector<lower=0>[2] tau;
  cholesky_factor_corr[2] L;
  matrix[2, G] z;
  real<lower=0> sigma;
}
transformed parameters {
  matrix[G, 2] effects = (diag_pre_multiply(tau, L) * z)';
  real rho = L[2, 1];
}
model {
  beta ~ normal(0, 2);
  tau ~ std_normal();
  L ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  sigma ~ lognormal(0, 0.5);
  y ~ normal(beta[1] + effects[group, 1] + (beta[2] + effects[group, 2]) .* x, sigma);
}
