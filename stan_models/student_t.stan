// Known answer: independent Student t with 5 degrees of freedom, means -1, 0 and 1, and scales 0.5, 1 and 2.
// Each variance is 5/3 of the squared scale, and each 95% quantile is 2.015048 scales above the mean.
parameters {
  vector[3] x;
}
model {
  x ~ student_t(5, [-1, 0, 1]', [0.5, 1, 2]');
}
