// Turns bit masks into the positions of their set bits.
//
// Vector comparisons yield masks, and the loops that follow need lists. The idiom is branch-free
// stream compaction: each byte of a mask selects eight positions from a table, all eight are
// stored, and the output advances by the byte's population count. A branch for each bit would be
// mispredicted about as often as not.
#pragma once

#include <cstring>

#ifdef _MSC_VER
#include <intrin.h>
#elif defined(__AVX2__)
#include <immintrin.h>
#endif

#include "base/runtime.hpp"

namespace spbss {

// Returns the position of the lowest set bit of a mask that is not 0.
inline Size lowest_bit(std::uint64_t mask) {
    SPBSS_ASSERT(mask != 0);
#ifdef _MSC_VER
    unsigned long position;
    _BitScanForward64(&position, mask);
    return position;
#else
    return __builtin_ctzll(mask);
#endif
}

// For each 8-bit mask, the table holds the positions of its set bits.
template <class T> struct BitTable {
    alignas(32) T positions[256][8] = {};
    constexpr BitTable() {
        for (int mask = 0; mask < 256; ++mask)
            for (int bit = 0, count = 0; bit < 8; ++bit)
                if (mask >> bit & 1)
                    positions[mask][count++] = static_cast<T>(bit);
    }
};
template <class T> inline constexpr BitTable<T> bit_table;

// Writes base + i for each set bit i of an 8-bit mask, and then filler up to eight entries.
inline void write_eight(std::uint8_t* to, unsigned mask, Size base) {
    std::uint64_t eight;
    std::memcpy(&eight, bit_table<std::uint8_t>.positions[mask], sizeof eight);
    eight += static_cast<std::uint64_t>(base) * 0x0101010101010101;
    std::memcpy(to, &eight, sizeof eight);
}

inline void write_eight(Id* to, unsigned mask, Size base) {
    Id eight[8];
    for (int i = 0; i < 8; ++i)
        eight[i] = bit_table<Id>.positions[mask][i] + static_cast<Id>(base);
    std::memcpy(to, eight, sizeof eight);
}

// Appends base + i for each set bit i of a mask, and may write 8 entries beyond them. No address
// comes from a table: where loads may not pass earlier stores, as on many virtual machines, each
// step would then wait for the one before.
template <class T> inline T* append_positions(T* to, std::uint32_t mask, Size base) {
#ifdef __AVX2__
    const auto count_to = [&](int bit) { return _mm_popcnt_u32(mask << (32 - bit)); };
#else
    std::uint32_t counts = mask - (mask >> 1 & 0x55555555);
    counts = (counts & 0x33333333) + (counts >> 2 & 0x33333333);
    counts = ((counts + (counts >> 4)) & 0x0f0f0f0f) * 0x01010101;
    const auto count_to = [&](int bit) { return counts >> (bit - 8) & 255; };
#endif
    for (int bit = 0; bit < 32; bit += 8)
        write_eight(to + (bit ? count_to(bit) : 0), mask >> bit & 255, base + bit);
    return to + count_to(32);
}

} // namespace spbss
