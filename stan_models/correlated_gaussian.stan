// Known answer: x[i] has mean i and sd 2^(i - 3), and x[i] and x[j] have correlation 0.9^|i - j|.
transformed data {
  int D = 5;
  vector[D] centre = linspaced_vector(D, 1, D);
  matrix[D, D] covariance;
  for (i in 1:D) {
    for (j in 1:D) {
      covariance[i, j] = 2.0 ^ (i + j - 6) * 0.9 ^ abs(i - j);
    }
  }
  matrix[D, D] root = cholesky_decompose(covariance);
}
parameters {
  vector[D] x;
}
model {
  x ~ multi_normal_cholesky(centre, root);
}
