// Builds the Vec of simd.hpp from two 128-bit halves, so that SSE2, NEON and plain C++ need supply
// only the operations on a half. The header that defines namespace `half` must be included first.
#pragma once

namespace spbss {

struct Vec {
    half::Half low, high;
    static Vec all(double x) { return {half::all(x), half::all(x)}; }
    static Vec load(const double* from) { return {half::load(from), half::load(from + 2)}; }
    void store(double* to) const {
        half::store(low, to);
        half::store(high, to + 2);
    }
};
inline Vec operator+(Vec a, Vec b) { return {half::add(a.low, b.low), half::add(a.high, b.high)}; }
inline Vec operator-(Vec a, Vec b) {
    return {half::subtract(a.low, b.low), half::subtract(a.high, b.high)};
}
inline Vec operator*(Vec a, Vec b) {
    return {half::multiply(a.low, b.low), half::multiply(a.high, b.high)};
}
inline Vec operator/(Vec a, Vec b) {
    return {half::divide(a.low, b.low), half::divide(a.high, b.high)};
}
inline Vec mul_add(Vec a, Vec b, Vec c) {
    return {half::mul_add(a.low, b.low, c.low), half::mul_add(a.high, b.high, c.high)};
}
inline Vec min(Vec a, Vec b) { return {half::min(a.low, b.low), half::min(a.high, b.high)}; }
inline Vec max(Vec a, Vec b) { return {half::max(a.low, b.low), half::max(a.high, b.high)}; }
inline Vec sqrt(Vec a) { return {half::sqrt(a.low), half::sqrt(a.high)}; }
inline Vec keep_bits(Vec a, std::uint64_t mask) {
    return {half::keep_bits(a.low, mask), half::keep_bits(a.high, mask)};
}
inline void transpose(Vec* m) {
    const Vec a = m[0], b = m[1], c = m[2], d = m[3];
    m[0] = {half::firsts(a.low, b.low), half::firsts(c.low, d.low)};
    m[1] = {half::seconds(a.low, b.low), half::seconds(c.low, d.low)};
    m[2] = {half::firsts(a.high, b.high), half::firsts(c.high, d.high)};
    m[3] = {half::seconds(a.high, b.high), half::seconds(c.high, d.high)};
}
inline unsigned at_most(Vec a, Vec b) {
    return half::at_most(a.low, b.low) | half::at_most(a.high, b.high) << 2;
}
inline Vec where_at_most(Vec a, Vec b, Vec value) {
    return {half::where_at_most(a.low, b.low, value.low),
            half::where_at_most(a.high, b.high, value.high)};
}

} // namespace spbss
