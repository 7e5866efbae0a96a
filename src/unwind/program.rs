//! Runs DWARF call frame instructions up to an address, following only the frame address, `bp`
//! and the return address. The other registers almost never matter for finding a caller.

use super::reader::Reader;
use super::rule::{Cfa, Rule, SavedBp};
use crate::arch::dwarf::{FRAME_POINTER, STACK_POINTER, pushed_in_plt};
use crate::base::WORD;

/// Compilers nest `DW_CFA_remember_state` one deep.
const MOST_REMEMBERED: usize = 4;

const OP_DEREF: u8 = 0x06;
const OP_PLUS_CONSTANT: u8 = 0x23;
const OP_FROM_REGISTER_0: u8 = 0x70;
const OP_FROM_BP: u8 = OP_FROM_REGISTER_0 + FRAME_POINTER as u8;
const OP_FROM_SP: u8 = OP_FROM_REGISTER_0 + STACK_POINTER as u8;

/// What a CIE says about how to read instructions.
pub struct Dialect {
    pub code_factor: usize,
    pub data_factor: isize,
    pub return_register: usize,
    pub pointer_encoding: u8,
}

#[derive(Clone, Copy, Default)]
enum Saved {
    #[default]
    Unchanged,
    Undefined,
    NearCfa(isize),
    AtBp,
    Elsewhere,
}

#[derive(Clone, Copy, Default)]
struct Row {
    cfa_register: usize,
    cfa_offset: isize,
    /// Overrides the two above.
    cfa_expression: Option<Reader>,
    bp: Saved,
    return_address: Saved,
}

struct Machine<'a> {
    dialect: &'a Dialect,
    location: usize,
    row: Row,
    initial: Row,
    remembered: [Row; MOST_REMEMBERED],
    depth: usize,
}

/// The rule at `pc` in the function at `start`, given its CIE's and its FDE's instructions.
pub fn run(dialect: &Dialect, cie: Reader, fde: Reader, start: usize, pc: usize) -> Option<Rule> {
    let mut machine = Machine {
        dialect,
        location: start,
        row: Row::default(),
        initial: Row::default(),
        remembered: Default::default(),
        depth: 0,
    };
    for mut code in [cie, fde] {
        machine.initial = machine.row;
        while !code.0.is_empty() && machine.location <= pc {
            machine.step(&mut code)?;
        }
    }
    machine.row.rule(pc)
}

impl Machine<'_> {
    fn step(&mut self, code: &mut Reader) -> Option<()> {
        let data_factor = self.dialect.data_factor;
        let scaled = |value: isize| value.wrapping_mul(data_factor);
        let near_cfa = |value: isize| Saved::NearCfa(scaled(value));
        let opcode = code.byte()?;
        let operand = usize::from(opcode & 0x3f);
        match opcode {
            0x00 => {}
            0x01 => self.location = code.pointer(self.dialect.pointer_encoding)?,
            0x02 => self.advance(code.byte()?.into()),
            0x03 => self.advance(u16::from_le_bytes(code.array()?).into()),
            0x04 => self.advance(code.u32()?),
            0x40..0x80 => self.advance(operand),

            // DW_CFA_offset, in four encodings
            0x80..0xc0 => self.save(operand, near_cfa(code.unsigned()? as isize)),
            0x05 => self.save(code.unsigned()?, near_cfa(code.unsigned()? as isize)),
            0x11 => self.save(code.unsigned()?, near_cfa(code.signed()?)),
            0x2f => self.save(
                code.unsigned()?,
                near_cfa((code.unsigned()? as isize).wrapping_neg()),
            ),
            0xc0.. => self.restore(operand),
            0x06 => self.restore(code.unsigned()?),
            0x07 => self.save(code.unsigned()?, Saved::Undefined),
            0x08 => self.save(code.unsigned()?, Saved::Unchanged),
            // DW_CFA_register, DW_CFA_val_offset and its signed form
            0x09 | 0x14 | 0x15 => self.save(
                code.unsigned()?,
                code.unsigned().and(Some(Saved::Elsewhere))?,
            ),
            // DW_CFA_expression and DW_CFA_val_expression
            0x10 | 0x16 => match (code.unsigned()?, code.block()?.0) {
                (register, [OP_FROM_BP, 0]) if opcode == 0x10 => self.save(register, Saved::AtBp),
                (register, _) => self.save(register, Saved::Elsewhere),
            },

            // DW_CFA_remember_state and DW_CFA_restore_state
            0x0a => {
                *self.remembered.get_mut(self.depth)? = self.row;
                self.depth += 1;
            }
            0x0b => {
                self.depth = self.depth.checked_sub(1)?;
                self.row = *self.remembered.get(self.depth)?;
            }

            // DW_CFA_def_cfa and its kin
            0x0c => self.define_cfa(code.unsigned()?, code.unsigned()? as isize),
            0x12 => self.define_cfa(code.unsigned()?, scaled(code.signed()?)),
            0x0d => self.define_cfa(code.unsigned()?, self.row.cfa_offset),
            0x0e => self.row.cfa_offset = code.unsigned()? as isize,
            0x13 => self.row.cfa_offset = scaled(code.signed()?),
            0x0f => self.row.cfa_expression = Some(code.block()?),

            // DW_CFA_GNU_args_size matters only to exception handlers.
            0x2e => _ = code.unsigned()?,
            _ => return None,
        }
        Some(())
    }

    fn advance(&mut self, steps: usize) {
        let bytes = steps.saturating_mul(self.dialect.code_factor);
        self.location = self.location.saturating_add(bytes);
    }

    fn define_cfa(&mut self, register: usize, offset: isize) {
        self.row.cfa_register = register;
        self.row.cfa_offset = offset;
        self.row.cfa_expression = None;
    }

    fn save(&mut self, register: usize, place: Saved) {
        if register == FRAME_POINTER {
            self.row.bp = place;
        } else if register == self.dialect.return_register {
            self.row.return_address = place;
        }
    }

    fn restore(&mut self, register: usize) {
        match register {
            FRAME_POINTER => self.save(register, self.initial.bp),
            _ => self.save(register, self.initial.return_address),
        }
    }
}

impl Row {
    fn rule(&self, pc: usize) -> Option<Rule> {
        match self.return_address {
            Saved::Undefined => return Some(Rule::Outermost),
            Saved::NearCfa(offset) if offset == -(WORD as isize) => {}
            _ => return None,
        }
        let (cfa, offset) = match (self.cfa_expression, self.cfa_register) {
            (Some(expression), _) => recognize(expression, pc)?,
            (None, STACK_POINTER) => (Cfa::FromSp, self.cfa_offset),
            (None, FRAME_POINTER) => (Cfa::FromBp, self.cfa_offset),
            _ => return None,
        };
        let bp = match self.bp {
            Saved::Unchanged | Saved::Undefined => SavedBp::Unchanged,
            Saved::NearCfa(offset @ ..0) => SavedBp::BelowCfa(offset.unsigned_abs()),
            // A realigning function has restored `bp` by the time it computes from `sp` again.
            Saved::AtBp if cfa == Cfa::FromSp => SavedBp::Unchanged,
            Saved::AtBp => SavedBp::AtBp,
            Saved::NearCfa(_) | Saved::Elsewhere => return None,
        };
        Some(Rule::Call { cfa, offset, bp })
    }
}

/// The few expressions for a frame address that toolchains write.
fn recognize(mut expression: Reader, pc: usize) -> Option<(Cfa, isize)> {
    let (base, offset) = (expression.byte()?, expression.signed()?);
    match (base, expression.0) {
        (OP_FROM_BP, [OP_DEREF]) => Some((Cfa::StoredNearBp, offset)),
        (OP_FROM_SP, [OP_DEREF, OP_PLUS_CONSTANT, 8]) => Some((Cfa::StoredNearSp, offset)),
        (OP_FROM_SP, rest) => Some((Cfa::FromSp, offset.checked_add(pushed_in_plt(rest, pc)?)?)),
        _ => None,
    }
}
