//! A cursor over the unwind tables of a loaded module, in their own encodings.

/// Every read past the end gives `None`.
#[derive(Clone, Copy)]
pub struct Reader(pub &'static [u8]);

impl Reader {
    /// # Safety
    /// The bytes must stay mapped while the reader and what it returns are in use.
    #[inline]
    pub unsafe fn at(address: usize, length: usize) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { core::slice::from_raw_parts(address as *const u8, length) })
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.0.as_ptr() as usize
    }

    pub fn take(&mut self, length: usize) -> Option<Self> {
        let (taken, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(Self(taken))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<usize> {
        Some(u32::from_le_bytes(self.array()?) as usize)
    }

    pub fn unsigned(&mut self) -> Option<usize> {
        self.leb128().map(|(value, _)| value)
    }

    pub fn signed(&mut self) -> Option<isize> {
        let (value, bits) = self.leb128()?;
        let unused = usize::BITS.saturating_sub(bits);
        Some((value << unused) as isize >> unused)
    }

    fn leb128(&mut self) -> Option<(usize, u32)> {
        let mut value = 0;
        for shift in (0..usize::BITS).step_by(7) {
            let byte = self.byte()?;
            value |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((value, shift + 7));
            }
        }
        None
    }

    /// A length, and that many bytes.
    pub fn block(&mut self) -> Option<Self> {
        let length = self.unsigned()?;
        self.take(length)
    }

    /// A number in the format that the low half of a `DW_EH_PE_*` encoding names.
    pub fn number(&mut self, encoding: u8) -> Option<usize> {
        Some(match encoding & 0x0f {
            0x0 | 0x4 | 0xc => usize::from_le_bytes(self.array()?),
            0x1 => self.unsigned()?,
            0x2 => u16::from_le_bytes(self.array()?).into(),
            0x3 => self.u32()?,
            0x9 => self.signed()? as usize,
            0xa => i16::from_le_bytes(self.array()?) as usize,
            0xb => i32::from_le_bytes(self.array()?) as usize,
            _ => return None,
        })
    }

    /// An address, absolute or relative to where it is stored.
    pub fn pointer(&mut self, encoding: u8) -> Option<usize> {
        let base = match encoding & 0xf0 {
            0x00 => 0,
            0x10 => self.address(),
            _ => return None,
        };
        Some(base.wrapping_add(self.number(encoding)?))
    }
}
