//! Finding the objects that a value holds more than once.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use crate::Object;
use crate::interpreter::reference_count;

/// By address. Each object is held, so that no other gets that address.
#[derive(Default)]
pub struct Seen<'py, T>(FxHashMap<usize, (Object<'py>, T)>);

/// False for an object that only its container and the writer refer to, as is true of most.
#[inline]
pub fn may_be_shared(object: &Object<'_>) -> bool {
    reference_count(object) > 2
}

impl<'py, T: Copy> Seen<'py, T> {
    /// Gives the note of an object that has been met before. Otherwise it keeps `note` for that.
    pub fn meet(&mut self, object: &Object<'py>, note: T) -> Option<T> {
        match self.0.entry(object.as_ptr().addr()) {
            Entry::Occupied(known) => Some(known.get().1),
            Entry::Vacant(place) => {
                place.insert((object.clone(), note));
                None
            }
        }
    }
}
