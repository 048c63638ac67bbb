// Wraps the vector instructions thinly, so that each loop is written once for every processor.
//
// The idiom is a fixed logical width. A Vec is always four doubles: one AVX2 register, or two of
// SSE2 or NEON. Memory layouts and the order of sums are therefore the same everywhere. The
// compiler's flags choose the implementation, so a Vec is another type in each module, and must not
// appear in a header that the bindings include.
//
// Each header in simd/ says how many Vecs fit in the CPU's `registers`, and gives their arithmetic
// and
//   mul_add(a, b, c)            a * b + c, rounded once where the CPU can
//   min(a, b), max(a, b)        b where a is NaN
//   at_most(a, b)               a mask with bit i set where a[i] <= b[i]
//   where_at_most(a, b, value)  `value` where a <= b, and 0 elsewhere
//   keep_bits(a, mask)          the bits of each lane that are set in `mask`
//   transpose(m)                four vectors as a square
//
// A header that defines SPBSS_SHORTS also gives Shorts and Bytes, which are vectors of signed
// 16-bit and 8-bit integers whose subtraction wraps around, and
//   high_square(a)              a * a / 65536, rounded down
//   narrow(a, b)                both as saturated bytes; in order after arrange_for_narrowing(a, b)
//   negative(a)                 a mask of the negative bytes
#pragma once

#ifdef SPBSS_BINDINGS
#error "The bindings serve every instruction set, so no header that they include may use vectors."
#endif

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

#include "base/runtime.hpp"

#if defined(__AVX2__)
#include "base/simd/avx2.hpp"
#else
#if defined(SPBSS_PLAIN)
#include "base/simd/plain.hpp"
#elif defined(__SSE2__) || defined(_M_X64)
#include "base/simd/sse2.hpp"
#elif defined(__AARCH64EL__) || defined(_M_ARM64)
#include "base/simd/neon.hpp"
#else
#include "base/simd/plain.hpp"
#endif
#include "base/simd/halves.hpp"
#endif

namespace spbss {

constexpr Size lanes = 4;

// Returns the length of a row of `columns` doubles after padding to whole vectors.
constexpr Size padded(Size columns) { return round_up(columns, lanes); }

inline std::uint64_t bits_of(double x) {
    std::uint64_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    return bits;
}

inline Vec abs(Vec a) { return keep_bits(a, ~std::uint64_t{0} >> 1); }

inline double sum(Vec a) {
    double x[lanes];
    a.store(x);
    return (x[0] + x[1]) + (x[2] + x[3]);
}

// The value of a parameter that with_constant() passed, also where a lambda has captured it.
template <class T> constexpr auto constant = std::decay_t<T>::value;

// Calls f with `value` as a compile-time constant if it is in 1..Max, and with 0 otherwise. This
// dispatch lets loops over a few dimensions or vectors unroll, and keeps their sums in registers.
// It compiles f Max + 1 times, so nested uses lengthen the build quickly.
template <int Max, class F> void with_constant(Size value, F&& f) {
    if constexpr (Max == 0)
        f(std::integral_constant<int, 0>{});
    else if (value == Max)
        f(std::integral_constant<int, Max>{});
    else
        with_constant<Max - 1>(value, f);
}

// Covers a padded row with panels of at most Max vectors: f(vectors as a constant, first column).
template <int Max, class F> void for_panels(Size stride, F&& f) {
    SPBSS_ASSERT(stride % lanes == 0);
    for (Size column = 0; column < stride; column += Max * lanes)
        with_constant<Max>(std::min<Size>(Max, (stride - column) / lanes), [&](auto vectors) {
            if constexpr (constant<decltype(vectors)> > 0)
                f(vectors, column);
        });
}

} // namespace spbss
