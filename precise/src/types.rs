//! The types of one heap, and the descriptors that tell collectors where a record's pointers are.
//!
//! A vector type lists the type of each element, and its values are records. Defining the same
//! list twice gives the same type.

use std::collections::HashMap;

use crate::Error;

/// Names a type. Apart from the constants, it means something only to the heap that defined it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct TypeId(pub(crate) u32);

impl TypeId {
    /// Has one value, whatever the bits.
    pub const UNIT: Self = Self(1);
    /// False if all bits are zero.
    pub const BOOL: Self = Self(2);
    /// An untagged, signed 64-bit integer.
    pub const INT: Self = Self(3);
    /// Nil, a tagged integer or any object: the type of roots and of tuples' fields.
    pub const ANY: Self = Self(4);

    const FIRST_RECORD: usize = 5;

    /// Whether collectors follow fields of this type.
    pub(crate) fn is_traced(self) -> bool {
        self.0 >= Self::ANY.0
    }

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }

    fn is_built_in(self) -> bool {
        (Self::UNIT.0..=Self::ANY.0).contains(&self.0)
    }
}

pub struct Descriptor {
    pub fields: Box<[TypeId]>,
    /// In words from the header, ascending.
    pub pointer_offsets: Box<[usize]>,
}

#[derive(Default)]
pub struct Types {
    descriptors: Vec<Descriptor>,
    by_fields: HashMap<Box<[TypeId]>, TypeId>,
}

impl Types {
    pub fn define(&mut self, fields: &[TypeId]) -> Result<TypeId, Error> {
        fields.iter().try_for_each(|&field| self.check(field))?;
        let fresh = TypeId((TypeId::FIRST_RECORD + self.descriptors.len()) as u32);
        let id = *self.by_fields.entry(fields.into()).or_insert(fresh);
        if id == fresh {
            let offsets = (1..=fields.len()).filter(|offset| fields[offset - 1].is_traced());
            self.descriptors.push(Descriptor {
                fields: fields.into(),
                pointer_offsets: offsets.collect(),
            });
        }
        Ok(id)
    }

    pub fn check(&self, id: TypeId) -> Result<(), Error> {
        if id.is_built_in() || self.descriptor(id).is_some() {
            Ok(())
        } else {
            Err(Error::UnknownType(id.0))
        }
    }

    pub fn descriptor(&self, id: TypeId) -> Option<&Descriptor> {
        self.descriptors
            .get(id.index().wrapping_sub(TypeId::FIRST_RECORD))
    }
}
