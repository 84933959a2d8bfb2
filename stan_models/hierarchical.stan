// Group means with known standard errors, in the centred form, whose posterior is a funnel.
data {
  int<lower=0> J;
  vector[J] y;
  vector<lower=0>[J] se;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] theta;
}
model {
  mu ~ normal(0, 2);
  tau ~ normal(0, 1);
  theta ~ normal(mu, tau);
  y ~ normal(theta, se);
}
