// Implements half a Vec (see halves.hpp) and the integer vectors of simd.hpp in 64-bit ARM's NEON.
#pragma once

#include <arm_neon.h>
#include <cstdint>

#define SPBSS_SHORTS

namespace spbss {

constexpr const char* instruction_set = "neon";
constexpr int registers = 16;

namespace half {
using Half = float64x2_t;
inline Half all(double x) { return vdupq_n_f64(x); }
inline Half load(const double* from) { return vld1q_f64(from); }
inline void store(Half a, double* to) { vst1q_f64(to, a); }
inline Half add(Half a, Half b) { return vaddq_f64(a, b); }
inline Half subtract(Half a, Half b) { return vsubq_f64(a, b); }
inline Half multiply(Half a, Half b) { return vmulq_f64(a, b); }
inline Half divide(Half a, Half b) { return vdivq_f64(a, b); }
inline Half mul_add(Half a, Half b, Half c) { return vfmaq_f64(c, a, b); }
inline Half min(Half a, Half b) { return vminnmq_f64(a, b); }
inline Half max(Half a, Half b) { return vmaxnmq_f64(a, b); }
inline Half sqrt(Half a) { return vsqrtq_f64(a); }
inline Half masked(Half a, uint64x2_t mask) {
    return vreinterpretq_f64_u64(vandq_u64(vreinterpretq_u64_f64(a), mask));
}
inline Half keep_bits(Half a, std::uint64_t mask) { return masked(a, vdupq_n_u64(mask)); }
inline Half firsts(Half a, Half b) { return vzip1q_f64(a, b); }
inline Half seconds(Half a, Half b) { return vzip2q_f64(a, b); }
inline unsigned at_most(Half a, Half b) {
    const uint64x2_t bits = vcombine_u64(vdup_n_u64(1), vdup_n_u64(2));
    return static_cast<unsigned>(vaddvq_u64(vandq_u64(vcleq_f64(a, b), bits)));
}
inline Half where_at_most(Half a, Half b, Half value) { return masked(value, vcleq_f64(a, b)); }
} // namespace half

struct Shorts {
    static constexpr int lanes = 8;
    int16x8_t v;
    static Shorts all(std::int16_t x) { return {vdupq_n_s16(x)}; }
    static Shorts load(const std::int16_t* from) { return {vld1q_s16(from)}; }
};
inline Shorts operator-(Shorts a, Shorts b) {
    const uint16x8_t wrapped = vsubq_u16(vreinterpretq_u16_s16(a.v), vreinterpretq_u16_s16(b.v));
    return {vreinterpretq_s16_u16(wrapped)};
}
inline Shorts high_square(Shorts a) { return {vshrq_n_s16(vqdmulhq_s16(a.v, a.v), 1)}; }
inline Shorts saturated_sum(Shorts a, Shorts b) { return {vqaddq_s16(a.v, b.v)}; }
inline void arrange_for_narrowing(Shorts&, Shorts&) {}

struct Bytes {
    uint8x16_t v;
    static Bytes all(std::int8_t x) { return {vreinterpretq_u8_s8(vdupq_n_s8(x))}; }
};
inline Bytes narrow(Shorts a, Shorts b) {
    return {vreinterpretq_u8_s8(vqmovn_high_s16(vqmovn_s16(a.v), b.v))};
}
inline Bytes operator-(Bytes a, Bytes b) { return {vsubq_u8(a.v, b.v)}; }
inline Bytes unsigned_min(Bytes a, Bytes b) { return {vminq_u8(a.v, b.v)}; }
inline std::uint32_t negative(Bytes a) {
    const uint8x16_t weights = vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201));
    uint8x16_t bits = vandq_u8(vcltzq_s8(vreinterpretq_s8_u8(a.v)), weights);
    for (int halvings = 0; halvings < 3; ++halvings)
        bits = vpaddq_u8(bits, bits);
    return vgetq_lane_u16(vreinterpretq_u16_u8(bits), 0);
}

} // namespace spbss
