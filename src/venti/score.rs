//! Making a score from a block or from text.

use std::str::FromStr;

use sha1::{Digest, Sha1};

use super::{Score, VentiError};
use crate::error::Error;

impl Score {
    /// The global score of this content.
    pub fn of(data: &[u8]) -> Self {
        Self::from(<[u8; Self::LEN]>::from(Sha1::digest(data)))
    }
}

impl FromStr for Score {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let digits: Option<Vec<u32>> = text.chars().map(|digit| digit.to_digit(16)).collect();
        let digits = digits.filter(|digits| digits.len() == 2 * Self::LEN);
        let digits = digits.ok_or_else(|| VentiError::NotAScore(text.to_owned()))?;
        Ok(Self::from(std::array::from_fn(|i| (digits[2 * i] << 4 | digits[2 * i + 1]) as u8)))
    }
}
