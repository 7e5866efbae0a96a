//! Finds a function's unwind description: `.eh_frame_hdr` is a sorted index of the FDEs (frame
//! description entries) in `.eh_frame`, and each FDE refers to a CIE that holds what many share.

use super::module::Module;
use super::program::{self, Dialect};
use super::reader::Reader;
use super::rule::Rule;
use crate::base::hash::mix;
use crate::base::{Address, Extent};

/// Version 1; a 4-byte address of `.eh_frame`; a 4-byte count; 4-byte offsets from the header.
/// No linker writes an index in any other form.
const INDEX_FORMAT: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
const INDEX_HEADER_BYTES: usize = 12;

pub struct Index {
    base: usize,
    /// The offsets of a function and of its FDE.
    rows: &'static [[i32; 2]],
}

impl Index {
    #[inline]
    pub fn of(module: &Module) -> Option<Self> {
        let base = module.table_header;
        if base == 0 || !base.is_multiple_of(align_of::<i32>()) {
            return None;
        }
        // SAFETY: the header is mapped with its module, and its format says what follows it.
        unsafe {
            if Reader::at(base, 4).array()? != INDEX_FORMAT {
                return None;
            }
            let count = Reader::at(base + 8, 4).u32()?;
            let rows = core::slice::from_raw_parts((base + INDEX_HEADER_BYTES) as *const _, count);
            Some(Self { base, rows })
        }
    }

    /// The row of the last function that starts at or before `pc`.
    pub fn search(&self, pc: usize) -> Option<usize> {
        let offset = pc.wrapping_sub(self.base) as isize;
        let after = self.rows.partition_point(|row| row[0] as isize <= offset);
        after.checked_sub(1)
    }

    #[inline]
    pub fn description(&self, row: usize) -> Option<Description> {
        let [_, offset] = *self.rows.get(row)?;
        // SAFETY: the index leads to an FDE, and that to its CIE, in the same module.
        unsafe {
            let mut fde = entry(self.base.wrapping_add_signed(offset as isize))?;
            let cie = entry(fde.address().checked_sub(fde.u32()?)?)?;
            Some(Description { cie, fde })
        }
    }
}

/// # Safety
/// `address` must be that of a CIE or an FDE in a loaded module.
#[inline]
unsafe fn entry(address: usize) -> Option<Reader> {
    // SAFETY: an entry is a length and that many bytes. The largest length is an escape.
    unsafe {
        let length = Reader::at(address, 4).u32()?;
        (length < u32::MAX as usize).then(|| Reader::at(address + 4, length))
    }
}

/// All that decides the rules of one function.
pub struct Description {
    cie: Reader,
    fde: Reader,
}

impl Description {
    /// A hash of `seed`, the bytes and their place.
    #[inline]
    pub fn fingerprint(&self, seed: u64) -> u64 {
        let hash = |start, Reader(bytes): Reader| {
            let (words, _) = bytes.as_chunks();
            let words = words.iter().chain(bytes.last_chunk());
            words.fold(start, |hash, word| mix(hash, u64::from_le_bytes(*word)))
        };
        hash(seed, self.cie) ^ hash(self.fde.address() as u64, self.fde)
    }

    pub fn function(mut self) -> Option<Extent> {
        let encoding = Common::parse(self.cie)?.dialect.pointer_encoding;
        let start = Address(self.fde.pointer(encoding)?);
        Some(Extent::new(start, self.fde.number(encoding)?))
    }

    pub fn rule_at(&self, pc: usize) -> Option<Rule> {
        let (common, mut fde) = (Common::parse(self.cie)?, self.fde);
        let start = fde.pointer(common.dialect.pointer_encoding)?;
        let length = fde.number(common.dialect.pointer_encoding)?;
        if pc.wrapping_sub(start) >= length {
            return None;
        }
        if common.is_signal_frame {
            return Some(Rule::Signal);
        }
        if common.is_augmented {
            fde.block()?;
        }
        program::run(&common.dialect, common.instructions, fde, start, pc)
    }
}

/// A parsed CIE.
struct Common {
    dialect: Dialect,
    is_augmented: bool,
    is_signal_frame: bool,
    instructions: Reader,
}

impl Common {
    fn parse(mut cie: Reader) -> Option<Self> {
        let (0, 1 | 3) = (cie.u32()?, cie.byte()?) else {
            return None;
        };
        let letters = cie.take(cie.0.iter().position(|&byte| byte == 0)?)?.0;
        cie.byte()?;
        let mut dialect = Dialect {
            code_factor: cie.unsigned()?,
            data_factor: cie.signed()?,
            return_register: cie.unsigned()?,
            pointer_encoding: 0,
        };
        let (letters, mut data) = match letters {
            [] => (letters, Reader(&[])),
            [b'z', rest @ ..] => (rest, cie.block()?),
            _ => return None,
        };
        for letter in letters {
            match letter {
                b'R' => dialect.pointer_encoding = data.byte()?,
                b'L' => _ = data.byte()?,
                b'P' => _ = data.byte().and_then(|encoding| data.number(encoding))?,
                b'S' => {}
                _ => return None,
            }
        }
        Some(Self {
            dialect,
            is_augmented: !letters.is_empty(),
            is_signal_frame: letters.contains(&b'S'),
            instructions: cie,
        })
    }
}
