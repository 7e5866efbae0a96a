//! Entry points that are only a jump, and so leave the arguments and the stack as they are.

/// Keeps the symbols out of the library's exports.
macro_rules! hide {
    ($($name:ident),+) => {
        core::arch::global_asm!($(concat!(".hidden ", stringify!($name))),+);
    };
}

/// Gives a Rust function a name that C can call, without exporting it as `no_mangle` would.
macro_rules! hidden_alias {
    ($name:ident = $function:path) => {
        core::arch::global_asm!(
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": jmp {}"),
            sym $function,
        );
    };
}

/// Exports the symbol that the string `target` names.
macro_rules! exported_alias {
    ($name:ident = $target:expr) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(".cfi_startproc", concat!("jmp ", $target), ".cfi_endproc")
        }
    };
}

/// As `exported_alias`, for a name with a symbol version.
#[allow(unused_macros)]
macro_rules! versioned_alias {
    ($symbol:literal = $target:expr) => {
        core::arch::global_asm!(
            ".pushsection .text.cgc_versions, \"ax\", @progbits",
            concat!(
                ".globl \"",
                $symbol,
                "\"; .type \"",
                $symbol,
                "\", @function"
            ),
            concat!(
                "\"",
                $symbol,
                "\": .cfi_startproc; jmp ",
                $target,
                "; .cfi_endproc"
            ),
            ".popsection",
        );
    };
}

/// Exports a function whose last parameter gets the stack pointer as it was on entry. All of its
/// parameters must be integers or pointers.
macro_rules! alias_with_stack_pointer {
    (@last [$a:tt $b:tt]) => { "rsi" };
    (@last [$a:tt $b:tt $c:tt]) => { "rdx" };
    (@last [$a:tt $b:tt $c:tt $d:tt]) => { "rcx" };
    ($name:ident = $function:ident $parameters:tt) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                concat!("mov ", $crate::arch::symbols::alias_with_stack_pointer!(@last $parameters), ", rsp"),
                "jmp {}",
                ".cfi_endproc",
                sym $function,
            )
        }
    };
}

#[allow(unused_imports)]
pub(crate) use versioned_alias;
pub(crate) use {alias_with_stack_pointer, exported_alias, hidden_alias, hide};
