//! A hash map from non-zero words, by linear probing in a [`Table`].

use super::sys::Errno;
use super::table::Table;
use crate::base::Address;

const VACANT: usize = 0;
const FIRST_CAPACITY: usize = 64;

pub struct Map<V> {
    entries: Table<(usize, V)>,
    len: usize,
}

impl<V: Copy + Default> Default for Map<V> {
    fn default() -> Self {
        Self::new()
    }
}

/// Where the search for `key` starts among `capacity` entries, a power of two.
fn home(key: usize, capacity: usize) -> usize {
    let mixed = key.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (mixed ^ (mixed >> 32)) & (capacity - 1)
}

/// The entry that holds `key`, or the vacant one where it belongs.
fn search<V>(entries: &[(usize, V)], key: usize) -> usize {
    let mut index = home(key, entries.len());
    while entries[index].0 != key && entries[index].0 != VACANT {
        index = (index + 1) & (entries.len() - 1);
    }
    index
}

impl<V: Copy + Default> Map<V> {
    pub const fn new() -> Self {
        Self {
            entries: Table::new(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn find(&self, key: usize) -> Option<usize> {
        let index = (!self.is_empty()).then(|| search(&self.entries, key))?;
        (self.entries[index].0 != VACANT).then_some(index)
    }

    /// The memory that a search for `key` will read first, for a prefetch.
    #[inline]
    pub fn places_of(&self, key: usize) -> [Address; 2] {
        let index = home(key, self.entries.len().max(1));
        [index, index + 2].map(|index| Address::of(self.entries.as_ptr().wrapping_add(index)))
    }

    pub fn get_mut(&mut self, key: usize) -> Option<&mut V> {
        self.find(key).map(|index| &mut self.entries[index].1)
    }

    /// The value for `key`, which starts as the default.
    pub fn entry(&mut self, key: usize) -> Result<&mut V, Errno> {
        debug_assert_ne!(key, VACANT);
        if self.len * 2 >= self.entries.len() {
            self.grow()?;
        }
        let index = search(&self.entries, key);
        if self.entries[index].0 == VACANT {
            self.entries[index] = (key, V::default());
            self.len += 1;
        }
        Ok(&mut self.entries[index].1)
    }

    pub fn remove(&mut self, key: usize) -> Option<V> {
        let mut gap = self.find(key)?;
        let removed = self.entries[gap].1;
        let mask = self.entries.len() - 1;
        // Later entries of the same run move up, so that no search stops early at the gap.
        let mut index = (gap + 1) & mask;
        while self.entries[index].0 != VACANT {
            let displacement = index.wrapping_sub(home(self.entries[index].0, mask + 1)) & mask;
            if displacement >= index.wrapping_sub(gap) & mask {
                self.entries[gap] = self.entries[index];
                gap = index;
            }
            index = (index + 1) & mask;
        }
        self.entries[gap].0 = VACANT;
        self.len -= 1;
        Some(removed)
    }

    /// Drops the entries that `keep` refuses. It may be asked twice about one that it kept.
    pub fn retain(&mut self, mut keep: impl FnMut(usize, &V) -> bool) {
        let mut index = 0;
        while let Some(&(key, value)) = self.entries.get(index) {
            if key == VACANT || keep(key, &value) {
                index += 1;
            } else {
                self.remove(key);
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, V)> {
        self.entries
            .iter()
            .copied()
            .filter(|entry| entry.0 != VACANT)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (usize, &mut V)> {
        let entries = self.entries.iter_mut().filter(|entry| entry.0 != VACANT);
        entries.map(|(key, value)| (*key, value))
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.len = 0;
    }

    /// Builds the larger array behind the old one, then slides it down.
    fn grow(&mut self) -> Result<(), Errno> {
        let old = self.entries.len();
        let new = (old * 2).max(FIRST_CAPACITY);
        self.entries.resize(old + new, (VACANT, V::default()))?;
        let (before, after) = self.entries.split_at_mut(old);
        for entry in before.iter().filter(|entry| entry.0 != VACANT) {
            after[search(after, entry.0)] = *entry;
        }
        self.entries.copy_within(old.., 0);
        self.entries.truncate(new);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::check;
    use proptest::prelude::*;
    use std::collections::BTreeMap;

    #[test]
    fn agrees_with_a_tree_map() {
        let map = core::cell::RefCell::new(Map::<u8>::new());
        check(
            prop::collection::vec((1..300_usize, any::<u8>()), 0..900),
            |steps| {
                let (mut map, mut model) = (map.borrow_mut(), BTreeMap::new());
                map.clear();
                for (key, value) in steps {
                    if value == 0 {
                        map.retain(|other, _| other % 3 != key % 3);
                        model.retain(|other, _| other % 3 != key % 3);
                    } else if value < 90 {
                        assert_eq!(map.remove(key), model.remove(&key));
                    } else {
                        *map.entry(key).unwrap() = value;
                        model.insert(key, value);
                    }
                }
                assert_eq!(map.iter().collect::<BTreeMap<_, _>>(), model);
            },
        );
    }
}
