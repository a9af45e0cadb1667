// How often something has happened, out of its recent chances.
#pragma once

namespace fectun::estimator {

struct Tally {
  float hits = 0;
  float trials = 0;

  // It remembers about `memory` trials.
  void add(bool hit, float memory) {
    const float kept = trials < memory ? 1 : 1 - 1 / memory;
    // A floor keeps denormals away, and is far below any rate that matters.
    hits = (hits > 1e-6F ? hits * kept : 0) + (hit ? 1.0F : 0.0F);
    trials = trials * kept + 1;
  }

  // As if `weight` more trials had had the rate `prior`.
  double rate(double prior, double weight) const {
    return (hits + prior * weight) / (trials + weight);
  }
};

}  // namespace fectun::estimator
