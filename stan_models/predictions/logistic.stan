// For generate_quantities, on the draws of logistic.stan.
data {
  int<lower=0> N;
  int<lower=0> K;
  matrix[N, K] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  real alpha;
  vector[K] beta;
}
generated quantities {
  array[N] int y_rep;
  vector[N] log_lik;
  for (n in 1:N) {
    real eta = alpha + X[n] * beta;
    y_rep[n] = bernoulli_logit_rng(eta);
    log_lik[n] = bernoulli_logit_lpmf(y[n] | eta);
  }
}
