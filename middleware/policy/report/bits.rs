//! Reading and writing bit by bit, lowest bit first.

use super::format::DecodeError;

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    pending: u128,
    pending_bits: u32,
}

impl Writer {
    /// Writes the low `width` bits of `value`; at most 64.
    pub fn bits(&mut self, value: u64, width: u32) {
        self.pending |= (u128::from(value) & ((1 << width) - 1)) << self.pending_bits;
        self.pending_bits += width;
        while self.pending_bits >= 8 {
            self.bytes.push(self.pending as u8);
            self.pending >>= 8;
            self.pending_bits -= 8;
        }
    }

    pub fn flag(&mut self, flag: bool) {
        self.bits(flag.into(), 1);
    }

    /// Seven bits at a time, each group followed by whether another comes.
    pub fn number(&mut self, mut value: u64) {
        loop {
            self.bits(value, 7);
            value >>= 7;
            self.flag(value != 0);
            if value == 0 {
                return;
            }
        }
    }

    /// Rice code: the high part in unary, then `width` low bits.
    pub fn rice(&mut self, value: u64, width: u32) {
        (0..value >> width).for_each(|_| self.flag(false));
        self.flag(true);
        self.bits(value, width);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bits(0, 7);
        self.bytes
    }
}

pub struct Reader<'a> {
    bytes: &'a [u8],
    pending: u128,
    pending_bits: u32,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, pending: 0, pending_bits: 0 }
    }

    pub fn bits(&mut self, width: u32) -> Result<u64, DecodeError> {
        while self.pending_bits < width {
            let byte = self.bytes.split_off_first().ok_or(DecodeError::Truncated)?;
            self.pending |= u128::from(*byte) << self.pending_bits;
            self.pending_bits += 8;
        }
        let value = self.pending & ((1 << width) - 1);
        self.pending >>= width;
        self.pending_bits -= width;
        Ok(value as u64)
    }

    pub fn flag(&mut self) -> Result<bool, DecodeError> {
        Ok(self.bits(1)? == 1)
    }

    pub fn number(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0u128;
        for group in 0..10 {
            value |= u128::from(self.bits(7)?) << (7 * group);
            if !self.flag()? {
                return u64::try_from(value).map_err(|_| DecodeError::Damaged);
            }
        }
        Err(DecodeError::Damaged)
    }

    pub fn number_up_to(&mut self, most: u64) -> Result<u64, DecodeError> {
        Some(self.number()?).filter(|&value| value <= most).ok_or(DecodeError::Damaged)
    }

    pub fn rice(&mut self, width: u32) -> Result<u64, DecodeError> {
        let mut high = 0u128;
        while !self.flag()? {
            high += 1;
        }
        u64::try_from(high << width | u128::from(self.bits(width)?)).map_err(|_| DecodeError::Damaged)
    }

    /// Checks that only padding is left.
    pub fn finish(self) -> Result<(), DecodeError> {
        if self.bytes.is_empty() && self.pending == 0 { Ok(()) } else { Err(DecodeError::Damaged) }
    }
}
