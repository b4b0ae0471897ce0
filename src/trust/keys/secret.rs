//! A symmetric key that leaves no copy in freed memory.

use std::ops::Deref;

use zeroize::Zeroizing;

/// It is boxed because a table moves its entries about, and only the last place would be wiped.
#[derive(Clone)]
pub struct Secret(Box<Zeroizing<[u8; 32]>>);

impl Secret {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(Box::new(Zeroizing::new(bytes)))
    }
}

impl Deref for Secret {
    type Target = [u8; 32];

    fn deref(&self) -> &[u8; 32] {
        &self.0
    }
}
