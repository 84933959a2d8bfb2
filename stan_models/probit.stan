// Probit regression with a latent value for each outcome: positive where y is 1, and negative where it is 0.
// The coefficients and latent values together are a Gaussian, truncated by bounds that depend on data alone.
data {
  int<lower=0> N;
  int<lower=0> K;
  matrix[N, K] X;
  array[N] int<lower=0, upper=1> y;
}
transformed data {
  int N_positive = sum(y);
  int N_negative = N - N_positive;
  // The rows of each outcome keep their order.
  matrix[N_positive, K] X_positive;
  matrix[N_negative, K] X_negative;
  int seen = 0;
  for (n in 1:N) {
    seen += y[n];
    if (y[n] == 1) {
      X_positive[seen] = X[n];
    } else {
      X_negative[n - seen] = X[n];
    }
  }
}
parameters {
  real alpha;
  vector[K] beta;
  vector<lower=0>[N_positive] z_positive;
  vector<upper=0>[N_negative] z_negative;
}
model {
  alpha ~ normal(0, 2.5);
  beta ~ normal(0, 1.5);
  z_positive ~ normal(alpha + X_positive * beta, 1);
  z_negative ~ normal(alpha + X_negative * beta, 1);
}
