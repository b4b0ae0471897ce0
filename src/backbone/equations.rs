//! Equations 2 to 5 of the paper. Equation 1, the MTV, is worked out where packets are counted.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// A member's place in the hierarchy. Level 1 is the highest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    pub level: u8,
    pub trust: f64,
}

impl Standing {
    pub const SEED: Self = Self { level: 1, trust: 1.0 };

    /// Equations 2 and 3.
    pub fn of_appointee(self, mtv: f64) -> Self {
        Self { level: self.level + 1, trust: self.trust * mtv / f64::from(self.level) }
    }
}

/// Equation 4: the first and last address of a pool, or `None` if the prefix has no such pool.
///
/// A prefix holds at least two. Seeds with consecutive addresses get different ones unasked.
pub fn pool(
    prefix: Ipv4Net,
    size: u32,
    index: Option<u32>,
    seed: Ipv4Addr,
) -> Option<(Ipv4Addr, Ipv4Addr)> {
    let hosts = prefix.hostmask().to_bits();
    let size = size.min(hosts / 2 + 1);
    let count = (hosts - (size - 1)) / size + 1;
    let index = Some(index.unwrap_or((seed.to_bits() & hosts) % count)).filter(|i| *i < count)?;
    let address = |offset| Ipv4Addr::from(prefix.network().to_bits() + offset);
    // The network's own address and its broadcast address are nobody's.
    let (first, last) =
        ((index * size).max(1), (index * size + size - 1).min(hosts.checked_sub(1)?));
    Some((address(first), address(last)))
}

/// Equation 5.
pub fn combined_trust(trusts: impl IntoIterator<Item = f64>) -> f64 {
    libm::tanh(trusts.into_iter().sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trust_shrinks_by_the_level_of_the_appointer() {
        let head = Standing::SEED.of_appointee(0.9);
        let vice = head.of_appointee(1.0);
        assert_eq!((head.level, head.trust, vice.level, vice.trust), (2, 0.9, 3, 0.45));
        assert!((vice.of_appointee(1.0).trust - 0.15).abs() < 1e-9);
        assert!((combined_trust([0.45, 0.15]) - 0.537).abs() < 1e-3);
    }

    #[test]
    fn pools_divide_the_prefix_without_its_two_ends() {
        let host = |last| Ipv4Addr::new(10, 0, 0, last);
        let prefix = "10.0.0.0/24".parse().unwrap();
        let pools = [0, 1, 2, 3, 4].map(|index| pool(prefix, 64, Some(index), host(1)));
        let ends = [(1, 63), (64, 127), (128, 191), (192, 254)];
        assert_eq!(pools[..4], ends.map(|(first, last)| Some((host(first), host(last)))));
        assert_eq!(pools[4], None);
        assert_eq!(pool(prefix, 1024, None, host(1)), Some((host(128), host(254))));
        assert_eq!(pool(prefix, 128, None, host(2)), Some((host(1), host(127))));
    }
}
