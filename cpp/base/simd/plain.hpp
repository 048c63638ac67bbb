// Implements half a Vec (see halves.hpp) in plain C++, for any processor. It has no integer
// vectors, so the edge test works in doubles alone.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

namespace spbss {

constexpr const char* instruction_set = "plain";
constexpr int registers = 8;

namespace half {
struct Half {
    double x, y;
};
inline Half all(double x) { return {x, x}; }
inline Half load(const double* from) { return {from[0], from[1]}; }
inline void store(Half a, double* to) { std::memcpy(to, &a, sizeof a); }
inline Half add(Half a, Half b) { return {a.x + b.x, a.y + b.y}; }
inline Half subtract(Half a, Half b) { return {a.x - b.x, a.y - b.y}; }
inline Half multiply(Half a, Half b) { return {a.x * b.x, a.y * b.y}; }
inline Half divide(Half a, Half b) { return {a.x / b.x, a.y / b.y}; }
inline Half mul_add(Half a, Half b, Half c) { return add(multiply(a, b), c); }
inline Half min(Half a, Half b) { return {a.x < b.x ? a.x : b.x, a.y < b.y ? a.y : b.y}; }
inline Half max(Half a, Half b) { return {a.x > b.x ? a.x : b.x, a.y > b.y ? a.y : b.y}; }
inline Half sqrt(Half a) { return {std::sqrt(a.x), std::sqrt(a.y)}; }
inline Half keep_bits(Half a, std::uint64_t mask) {
    std::uint64_t bits[2];
    std::memcpy(bits, &a, sizeof a);
    for (std::uint64_t& each : bits)
        each &= mask;
    std::memcpy(&a, bits, sizeof a);
    return a;
}
inline Half firsts(Half a, Half b) { return {a.x, b.x}; }
inline Half seconds(Half a, Half b) { return {a.y, b.y}; }
inline unsigned at_most(Half a, Half b) { return (a.x <= b.x ? 1u : 0u) | (a.y <= b.y ? 2u : 0u); }
inline Half where_at_most(Half a, Half b, Half value) {
    return {a.x <= b.x ? value.x : 0.0, a.y <= b.y ? value.y : 0.0};
}
} // namespace half

} // namespace spbss
