use pyo3::prelude::*;
use pyo3::types::PyString;

/// A shorter value has too few dicts to gain.
const LEAST_VALUE_LEN: usize = 512;

/// The dict keys seen lately, since records repeat theirs. Python then hashes each only once.
pub struct DictKeys<'py>(Vec<Option<Known<'py>>>);

#[derive(Clone)]
struct Known<'py> {
    /// Its last eight bytes, which for most keys spare a call to compare the text.
    ending: u64,
    text: Box<str>,
    object: Bound<'py, PyString>,
}

impl Known<'_> {
    #[inline(always)]
    fn is(&self, key: &str, ending: u64) -> bool {
        if self.ending != ending || self.text.len() != key.len() {
            return false;
        }
        key.len() <= 8 || *self.text == *key
    }
}

impl<'py> DictKeys<'py> {
    pub fn for_len(value_len: usize) -> Self {
        Self(vec![None; if value_len < LEAST_VALUE_LEN { 0 } else { 256 }])
    }

    #[inline(always)]
    pub fn get(&mut self, py: Python<'py>, key: &str) -> Bound<'py, PyString> {
        let ending = key.bytes().fold(0, |ending: u64, byte| ending << 8 | u64::from(byte));
        let place = (ending ^ key.len() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56;
        match self.0.get_mut(place as usize) {
            Some(Some(known)) if known.is(key, ending) => known.object.clone(),
            Some(place) => {
                let known = Known { ending, text: key.into(), object: PyString::new(py, key) };
                place.insert(known).object.clone()
            }
            None => PyString::new(py, key),
        }
    }
}
