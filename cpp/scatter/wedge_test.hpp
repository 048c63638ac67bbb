// Decides which of four lags in a plane lie within a wedge.
//
// Every method uses this one test, so a pair gets the same answer from both of its ends.
#pragma once

#include "base/simd.hpp"
#include "scatter/kernels.hpp"

namespace spbss {

class WedgeTest {
  public:
    explicit WedgeTest(const Wedge& wedge)
        : x_(Vec::all(wedge.x)), y_(Vec::all(wedge.y)), minus_x_(Vec::all(-wedge.x)),
          minus_sine_(Vec::all(-wedge.sine)), cosine_(Vec::all(wedge.cosine)),
          slack_(Vec::all(wedge.slack)) {}

    unsigned inside(Vec x, Vec y) const { return at_most(distance_outside(x, y), slack_); }

    Vec where_inside(Vec x, Vec y, Vec value) const {
        return where_at_most(distance_outside(x, y), slack_, value);
    }

  private:
    Vec distance_outside(Vec x, Vec y) const {
        const Vec across = mul_add(x, y_, y * minus_x_), along = mul_add(x, x_, y * y_);
        return mul_add(abs(across), cosine_, abs(along) * minus_sine_);
    }

    Vec x_, y_, minus_x_, minus_sine_, cosine_, slack_;
};

} // namespace spbss
