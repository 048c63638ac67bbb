// Four doubles at a time: AVX2 where the build enables it, plain loops elsewhere.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "base/runtime.hpp"

namespace spbss {

constexpr Size lanes = 4;

// The length of a row of `columns` doubles, filled up to whole vectors.
constexpr Size padded(Size columns) { return round_up(columns, lanes); }

inline std::uint64_t bits_of(double x) {
    std::uint64_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    return bits;
}

// For each 8-bit mask, the positions of its set bits and their number.
struct BitTable {
    alignas(16) std::uint16_t positions[256][8] = {};
    std::uint8_t count[256] = {};
    constexpr BitTable() {
        for (int mask = 0; mask < 256; ++mask)
            for (int bit = 0; bit < 8; ++bit)
                if (mask >> bit & 1)
                    positions[mask][count[mask]++] = static_cast<std::uint16_t>(bit);
    }
};
inline constexpr BitTable bit_table;

#ifdef __AVX2__

constexpr int registers = 16; // how many Vec the CPU can hold

struct Vec {
    __m256d v;
    static Vec all(double x) { return {_mm256_set1_pd(x)}; }
    static Vec load(const double* from) { return {_mm256_loadu_pd(from)}; }
    void store(double* to) const { _mm256_storeu_pd(to, v); }
};
inline Vec operator+(Vec a, Vec b) { return {_mm256_add_pd(a.v, b.v)}; }
inline Vec operator-(Vec a, Vec b) { return {_mm256_sub_pd(a.v, b.v)}; }
inline Vec operator*(Vec a, Vec b) { return {_mm256_mul_pd(a.v, b.v)}; }
inline Vec mul_add(Vec a, Vec b, Vec c) { return {_mm256_fmadd_pd(a.v, b.v, c.v)}; }
inline Vec min(Vec a, Vec b) { return {_mm256_min_pd(a.v, b.v)}; }
inline Vec max(Vec a, Vec b) { return {_mm256_max_pd(a.v, b.v)}; }
inline Vec abs(Vec a) { return {_mm256_andnot_pd(_mm256_set1_pd(-0.0), a.v)}; }
inline Vec operator/(Vec a, Vec b) { return {_mm256_div_pd(a.v, b.v)}; }
inline Vec sqrt(Vec a) { return {_mm256_sqrt_pd(a.v)}; }
inline Vec keep_bits(Vec a, std::uint64_t mask) {
    return {
        _mm256_and_pd(a.v, _mm256_castsi256_pd(_mm256_set1_epi64x(static_cast<long long>(mask))))};
}
// Transposes four vectors as a square.
inline void transpose(Vec* m) {
    const __m256d a = _mm256_unpacklo_pd(m[0].v, m[1].v), b = _mm256_unpackhi_pd(m[0].v, m[1].v);
    const __m256d c = _mm256_unpacklo_pd(m[2].v, m[3].v), d = _mm256_unpackhi_pd(m[2].v, m[3].v);
    m[0].v = _mm256_permute2f128_pd(a, c, 0x20);
    m[1].v = _mm256_permute2f128_pd(b, d, 0x20);
    m[2].v = _mm256_permute2f128_pd(a, c, 0x31);
    m[3].v = _mm256_permute2f128_pd(b, d, 0x31);
}

// Bit i is set where a[i] <= b[i].
inline unsigned at_most(Vec a, Vec b) {
    return static_cast<unsigned>(_mm256_movemask_pd(_mm256_cmp_pd(a.v, b.v, _CMP_LE_OQ)));
}
// `value` where a <= b, and 0 elsewhere.
inline Vec where_at_most(Vec a, Vec b, Vec value) {
    return {_mm256_and_pd(_mm256_cmp_pd(a.v, b.v, _CMP_LE_OQ), value.v)};
}
// Appends base + i for each set bit i of an 8-bit mask. May write 8 entries whatever the mask.
inline std::uint16_t* append_positions(std::uint16_t* to, unsigned mask, Size base) {
    const auto* positions = reinterpret_cast<const __m128i*>(bit_table.positions[mask]);
    _mm_storeu_si128(reinterpret_cast<__m128i*>(to),
                     _mm_add_epi16(*positions, _mm_set1_epi16(static_cast<short>(base))));
    return to + bit_table.count[mask];
}

#else

constexpr int registers = 8;

struct Vec {
    double v[lanes];
    static Vec all(double x) { return {{x, x, x, x}}; }
    static Vec load(const double* from) { return {{from[0], from[1], from[2], from[3]}}; }
    void store(double* to) const {
        for (int i = 0; i < lanes; ++i)
            to[i] = v[i];
    }
};
template <class F> Vec each_lane(F f) { return {{f(0), f(1), f(2), f(3)}}; }
inline Vec operator+(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] + b.v[i]; });
}
inline Vec operator-(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] - b.v[i]; });
}
inline Vec operator*(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] * b.v[i]; });
}
inline Vec mul_add(Vec a, Vec b, Vec c) { return a * b + c; }
inline Vec min(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] < b.v[i] ? a.v[i] : b.v[i]; });
}
inline Vec max(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] > b.v[i] ? a.v[i] : b.v[i]; });
}
inline Vec abs(Vec a) {
    return each_lane([&](int i) { return std::abs(a.v[i]); });
}
inline Vec operator/(Vec a, Vec b) {
    return each_lane([&](int i) { return a.v[i] / b.v[i]; });
}
inline Vec sqrt(Vec a) {
    return each_lane([&](int i) { return std::sqrt(a.v[i]); });
}
inline Vec keep_bits(Vec a, std::uint64_t mask) {
    for (double& x : a.v) {
        const std::uint64_t bits = bits_of(x) & mask;
        std::memcpy(&x, &bits, sizeof x);
    }
    return a;
}
inline void transpose(Vec* m) {
    for (int i = 0; i < lanes; ++i)
        for (int j = 0; j < i; ++j)
            std::swap(m[i].v[j], m[j].v[i]);
}
inline unsigned at_most(Vec a, Vec b) {
    unsigned mask = 0;
    for (int i = 0; i < lanes; ++i)
        mask |= static_cast<unsigned>(a.v[i] <= b.v[i]) << i;
    return mask;
}
inline Vec where_at_most(Vec a, Vec b, Vec value) {
    return each_lane([&](int i) { return a.v[i] <= b.v[i] ? value.v[i] : 0.0; });
}
inline std::uint16_t* append_positions(std::uint16_t* to, unsigned mask, Size base) {
    std::array<std::uint16_t, 8> found;
    for (int i = 0; i < 8; ++i)
        found[i] = static_cast<std::uint16_t>(bit_table.positions[mask][i] + base);
    std::copy(found.begin(), found.end(), to);
    return to + bit_table.count[mask];
}

#endif

inline double sum(Vec a) {
    double x[lanes];
    a.store(x);
    return (x[0] + x[1]) + (x[2] + x[3]);
}

// The value of a parameter that with_constant() passed, also where a lambda has captured it.
template <class T> constexpr auto constant = std::decay_t<T>::value;

// Calls f with `value` as a compile-time constant if it is in 1..Max, and with 0 otherwise.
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
    for (Size column = 0; column < stride; column += Max * lanes)
        with_constant<Max>(std::min<Size>(Max, (stride - column) / lanes), [&](auto vectors) {
            if constexpr (constant<decltype(vectors)> > 0)
                f(vectors, column);
        });
}

} // namespace spbss
