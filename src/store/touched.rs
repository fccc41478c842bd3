//! The names of the keys that were just changed, for the clients that cache them.

#[derive(Debug, Default)]
pub struct Touched {
    /// Off while no client tracks keys.
    pub enabled: bool,
    /// Whether keys changed wholesale, as by a flush.
    pub includes_all: bool,
    bytes: Vec<u8>,
    lens: Vec<usize>,
}

impl Touched {
    #[inline]
    pub fn add(&mut self, key: &[u8]) {
        if self.enabled {
            self.bytes.extend_from_slice(key);
            self.lens.push(key.len());
        }
    }

    pub fn add_all(&mut self) {
        self.includes_all = self.enabled;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lens.is_empty() && !self.includes_all
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut bytes = &self.bytes[..];
        self.lens.iter().filter_map(move |&len| bytes.split_off(..len))
    }

    pub fn clear(&mut self) {
        const KEPT: usize = 4096;
        self.includes_all = false;
        self.bytes.clear();
        self.bytes.shrink_to(KEPT);
        self.lens.clear();
        self.lens.shrink_to(KEPT);
    }
}
