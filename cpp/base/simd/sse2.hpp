// Implements half a Vec (see halves.hpp) and the integer vectors of simd.hpp in SSE2, which every
// x86-64 processor has.
#pragma once

#include <cstdint>
#include <emmintrin.h>

#define SPBSS_SHORTS

namespace spbss {

constexpr const char* instruction_set = "sse2";
constexpr int registers = 8;

namespace half {
using Half = __m128d;
inline Half all(double x) { return _mm_set1_pd(x); }
inline Half load(const double* from) { return _mm_loadu_pd(from); }
inline void store(Half a, double* to) { _mm_storeu_pd(to, a); }
inline Half add(Half a, Half b) { return _mm_add_pd(a, b); }
inline Half subtract(Half a, Half b) { return _mm_sub_pd(a, b); }
inline Half multiply(Half a, Half b) { return _mm_mul_pd(a, b); }
inline Half divide(Half a, Half b) { return _mm_div_pd(a, b); }
inline Half mul_add(Half a, Half b, Half c) { return add(multiply(a, b), c); }
inline Half min(Half a, Half b) { return _mm_min_pd(a, b); }
inline Half max(Half a, Half b) { return _mm_max_pd(a, b); }
inline Half sqrt(Half a) { return _mm_sqrt_pd(a); }
inline Half keep_bits(Half a, std::uint64_t mask) {
    return _mm_and_pd(a, _mm_castsi128_pd(_mm_set1_epi64x(static_cast<long long>(mask))));
}
inline Half firsts(Half a, Half b) { return _mm_unpacklo_pd(a, b); }
inline Half seconds(Half a, Half b) { return _mm_unpackhi_pd(a, b); }
inline unsigned at_most(Half a, Half b) {
    return static_cast<unsigned>(_mm_movemask_pd(_mm_cmple_pd(a, b)));
}
inline Half where_at_most(Half a, Half b, Half value) {
    return _mm_and_pd(_mm_cmple_pd(a, b), value);
}
} // namespace half

struct Shorts {
    static constexpr int lanes = 8;
    __m128i v;
    static Shorts all(std::int16_t x) { return {_mm_set1_epi16(x)}; }
    static Shorts load(const std::int16_t* from) {
        return {_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))};
    }
};
inline Shorts operator-(Shorts a, Shorts b) { return {_mm_sub_epi16(a.v, b.v)}; }
inline Shorts high_square(Shorts a) { return {_mm_mulhi_epi16(a.v, a.v)}; }
inline Shorts saturated_sum(Shorts a, Shorts b) { return {_mm_adds_epi16(a.v, b.v)}; }
inline void arrange_for_narrowing(Shorts&, Shorts&) {}

struct Bytes {
    __m128i v;
    static Bytes all(std::int8_t x) { return {_mm_set1_epi8(x)}; }
};
inline Bytes narrow(Shorts a, Shorts b) { return {_mm_packs_epi16(a.v, b.v)}; }
inline Bytes operator-(Bytes a, Bytes b) { return {_mm_sub_epi8(a.v, b.v)}; }
inline Bytes unsigned_min(Bytes a, Bytes b) { return {_mm_min_epu8(a.v, b.v)}; }
inline std::uint32_t negative(Bytes a) {
    return static_cast<std::uint32_t>(_mm_movemask_epi8(a.v));
}

} // namespace spbss
