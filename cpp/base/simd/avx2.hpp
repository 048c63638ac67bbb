// Implements the vectors of simd.hpp in AVX2 with fused multiply-add. A Vec is one register.
#pragma once

#include <cstdint>
#include <immintrin.h>

#define SPBSS_SHORTS

namespace spbss {

constexpr const char* instruction_set = "avx2";
constexpr int registers = 16;

struct Vec {
    __m256d v;
    static Vec all(double x) { return {_mm256_set1_pd(x)}; }
    static Vec load(const double* from) { return {_mm256_loadu_pd(from)}; }
    void store(double* to) const { _mm256_storeu_pd(to, v); }
};
inline Vec operator+(Vec a, Vec b) { return {_mm256_add_pd(a.v, b.v)}; }
inline Vec operator-(Vec a, Vec b) { return {_mm256_sub_pd(a.v, b.v)}; }
inline Vec operator*(Vec a, Vec b) { return {_mm256_mul_pd(a.v, b.v)}; }
inline Vec operator/(Vec a, Vec b) { return {_mm256_div_pd(a.v, b.v)}; }
inline Vec mul_add(Vec a, Vec b, Vec c) { return {_mm256_fmadd_pd(a.v, b.v, c.v)}; }
inline Vec min(Vec a, Vec b) { return {_mm256_min_pd(a.v, b.v)}; }
inline Vec max(Vec a, Vec b) { return {_mm256_max_pd(a.v, b.v)}; }
inline Vec sqrt(Vec a) { return {_mm256_sqrt_pd(a.v)}; }
inline Vec keep_bits(Vec a, std::uint64_t mask) {
    return {
        _mm256_and_pd(a.v, _mm256_castsi256_pd(_mm256_set1_epi64x(static_cast<long long>(mask))))};
}
inline void transpose(Vec* m) {
    const __m256d a = _mm256_unpacklo_pd(m[0].v, m[1].v), b = _mm256_unpackhi_pd(m[0].v, m[1].v);
    const __m256d c = _mm256_unpacklo_pd(m[2].v, m[3].v), d = _mm256_unpackhi_pd(m[2].v, m[3].v);
    m[0].v = _mm256_permute2f128_pd(a, c, 0x20);
    m[1].v = _mm256_permute2f128_pd(b, d, 0x20);
    m[2].v = _mm256_permute2f128_pd(a, c, 0x31);
    m[3].v = _mm256_permute2f128_pd(b, d, 0x31);
}
inline unsigned at_most(Vec a, Vec b) {
    return static_cast<unsigned>(_mm256_movemask_pd(_mm256_cmp_pd(a.v, b.v, _CMP_LE_OQ)));
}
inline Vec where_at_most(Vec a, Vec b, Vec value) {
    return {_mm256_and_pd(_mm256_cmp_pd(a.v, b.v, _CMP_LE_OQ), value.v)};
}

struct Shorts {
    static constexpr int lanes = 16;
    __m256i v;
    static Shorts all(std::int16_t x) { return {_mm256_set1_epi16(x)}; }
    static Shorts load(const std::int16_t* from) {
        return {_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))};
    }
};
inline Shorts operator-(Shorts a, Shorts b) { return {_mm256_sub_epi16(a.v, b.v)}; }
inline Shorts high_square(Shorts a) { return {_mm256_mulhi_epi16(a.v, a.v)}; }
inline Shorts saturated_sum(Shorts a, Shorts b) { return {_mm256_adds_epi16(a.v, b.v)}; }
inline void arrange_for_narrowing(Shorts& a, Shorts& b) {
    const __m256i first = _mm256_permute2x128_si256(a.v, b.v, 0x20);
    b.v = _mm256_permute2x128_si256(a.v, b.v, 0x31);
    a.v = first;
}

struct Bytes {
    __m256i v;
    static Bytes all(std::int8_t x) { return {_mm256_set1_epi8(x)}; }
};
inline Bytes narrow(Shorts a, Shorts b) { return {_mm256_packs_epi16(a.v, b.v)}; }
inline Bytes operator-(Bytes a, Bytes b) { return {_mm256_sub_epi8(a.v, b.v)}; }
inline Bytes unsigned_min(Bytes a, Bytes b) { return {_mm256_min_epu8(a.v, b.v)}; }
inline std::uint32_t negative(Bytes a) {
    return static_cast<std::uint32_t>(_mm256_movemask_epi8(a.v));
}

} // namespace spbss
