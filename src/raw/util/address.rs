//! Hashing the address of a node.

/// Under loom all addresses collide, since each run of a model must take the same steps.
#[inline(always)]
pub(crate) fn hash_address(address: usize) -> u32 {
    match cfg!(rainbarrel_loom) {
        true => 0,
        false => ((address as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32,
    }
}
