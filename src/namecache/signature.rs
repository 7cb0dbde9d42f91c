//! Signature checks for blocks. Everything here is public data, so nothing runs in constant time.

use curve25519_dalek::Scalar;
use curve25519_dalek::edwards::{CompressedEdwardsY, EdwardsPoint};
use curve25519_dalek::traits::IsIdentity;
use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha512};

use super::ZoneType;

/// GNUnet's number for "this signature is over a record block".
const PURPOSE: u32 = 15;

/// Checks `signature` over `body`, which is a block from its expiry on.
pub(super) fn verify(
    zone_type: ZoneType,
    key: &[u8; 32],
    signature: &[u8; 64],
    body: &[u8],
) -> bool {
    let length = body.len() as u32 + 8;
    let text = [&length.to_be_bytes(), &PURPOSE.to_be_bytes(), body].concat();
    match zone_type {
        ZoneType::Pkey => ecdsa_holds(key, signature, &text).unwrap_or(false),
        ZoneType::Edkey => VerifyingKey::from_bytes(key).is_ok_and(|key| {
            key.verify_strict(&text, &Signature::from_bytes(signature))
                .is_ok()
        }),
    }
}

/// ECDSA over the Ed25519 group, which no crate offers. `None` if a part is out of range.
fn ecdsa_holds(key: &[u8; 32], signature: &[u8; 64], text: &[u8]) -> Option<bool> {
    // Anyone can sign for a key of small order.
    let key = CompressedEdwardsY(*key)
        .decompress()
        .filter(|key| !key.is_small_order())?;
    let r = nonzero_scalar(signature.first_chunk()?)?;
    let s = nonzero_scalar(signature.last_chunk()?)?;

    // The digest is cut to the 253 bits that the group order has.
    let hash = Sha512::digest(text);
    let high = u128::from_be_bytes(*hash.first_chunk()?);
    let low = u128::from_be_bytes(*hash[16..].first_chunk()?);
    let digest = U256 {
        high: high >> 3,
        low: high << 125 | low >> 3,
    }
    .to_scalar();

    let inverse = s.invert();
    let point = EdwardsPoint::vartime_double_scalar_mul_basepoint(
        &(r * inverse),
        &key,
        &(digest * inverse),
    );
    Some(!point.is_identity() && x_coordinate(&point)?.to_scalar() == r)
}

fn nonzero_scalar(big_endian: &[u8; 32]) -> Option<Scalar> {
    let mut bytes = *big_endian;
    bytes.reverse();
    Scalar::from_canonical_bytes(bytes)
        .into_option()
        .filter(|scalar| *scalar != Scalar::ZERO)
}

/// curve25519-dalek reveals only y. But the curve has the point (i, 0), where i is a square root
/// of -1, and (x, y) - (i, 0) = (-iy, -ix). So x is i times the y of that difference.
fn x_coordinate(point: &EdwardsPoint) -> Option<U256> {
    let quarter_turn = CompressedEdwardsY([0; 32]).decompress()?;
    let turned = (point - quarter_turn).compress().to_bytes();
    let y = U256 {
        // The top bit is the sign of the other coordinate.
        high: u128::from_le_bytes(*turned.last_chunk()?) & (u128::MAX >> 1),
        low: u128::from_le_bytes(*turned.first_chunk()?),
    };
    Some(y.mul_mod_prime(U256::SQRT_MINUS_ONE))
}

/// Just enough arithmetic for that one product. The order of the fields makes `Ord` numeric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct U256 {
    high: u128,
    low: u128,
}

impl U256 {
    const ZERO: Self = Self { high: 0, low: 0 };
    /// 2^255 - 19.
    const PRIME: Self = Self {
        high: u128::MAX >> 1,
        low: u128::MAX - 18,
    };
    /// The even root, which is the one that decompressing y = 0 picks.
    const SQRT_MINUS_ONE: Self = Self {
        high: 0x2b83_2480_4fc1_df0b_2b4d_0099_3dfb_d7a7,
        low: 0x2f43_1806_ad2f_e478_c4ee_1b27_4a0e_a0b0,
    };

    /// Both numbers must be under the prime, so the sum fits.
    fn add_mod_prime(self, other: Self) -> Self {
        let (low, carry) = self.low.overflowing_add(other.low);
        let sum = Self {
            high: self.high + other.high + u128::from(carry),
            low,
        };
        if sum < Self::PRIME {
            return sum;
        }
        let (low, borrow) = sum.low.overflowing_sub(Self::PRIME.low);
        Self {
            high: sum.high - Self::PRIME.high - u128::from(borrow),
            low,
        }
    }

    fn mul_mod_prime(self, other: Self) -> Self {
        let mut product = Self::ZERO;
        for half in [other.high, other.low] {
            for bit in (0..128).rev() {
                product = product.add_mod_prime(product);
                if half >> bit & 1 == 1 {
                    product = product.add_mod_prime(self);
                }
            }
        }
        product
    }

    fn to_scalar(self) -> Scalar {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&self.low.to_le_bytes());
        bytes[16..].copy_from_slice(&self.high.to_le_bytes());
        Scalar::from_bytes_mod_order(bytes)
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;

    use super::*;

    #[test]
    fn the_base_point_has_the_x_coordinate_of_rfc_8032() {
        let x = U256 {
            high: 0x2169_36d3_cd6e_53fe_c0a4_e231_fdd6_dc5c,
            low: 0x692c_c760_9525_a7b2_c956_2d60_8f25_d51a,
        };
        assert_eq!(x_coordinate(&ED25519_BASEPOINT_POINT), Some(x));
    }

    #[test]
    fn x_has_the_sign_that_compression_records_and_negates_with_the_point() {
        let mut point = ED25519_BASEPOINT_POINT;
        for _ in 0..32 {
            point = point + point + ED25519_BASEPOINT_POINT;
            let x = x_coordinate(&point).unwrap();
            assert_eq!(x.low & 1, u128::from(point.compress().0[31] >> 7));
            assert_eq!(x.add_mod_prime(x_coordinate(&-point).unwrap()), U256::ZERO);
        }
    }
}
