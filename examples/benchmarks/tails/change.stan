// A slope that begins late, perhaps only just before the last point.
transformed data {
  vector[10] t = linspaced_vector(10, 0, 9);
  vector[10] y = [0.1, -0.3, 0.4, 0, -0.2, 0.3, 0.4, 1.1, 1.5, 2.4]';
}
parameters { real start; real q; real base; }
model {
  start ~ normal(5, 3);
  q ~ normal(0, 3);
  base ~ normal(0, 2);
  y ~ normal(base + q * log1p_exp(4 * (t - start)) / 4, 0.5);
}
