//! Powers of fractions, with GMP. Like many C libraries it trusts its caller: it raises SIGFPE for
//! `1/0`, aborts at a result that is too large, and takes as long as it takes.

use anyhow::ensure;
use std::ffi::{CStr, CString, c_char, c_int, c_ulong, c_void};

/// `mpz_t`
#[repr(C)]
struct Integer {
    allocated: c_int,
    size: c_int,
    limbs: *mut c_void,
}

/// `mpq_t`
#[repr(C)]
struct Fraction([Integer; 2]);

#[link(name = "gmp")]
unsafe extern "C" {
    fn __gmpq_init(fraction: *mut Fraction);
    fn __gmpq_clear(fraction: *mut Fraction);
    fn __gmpq_set_str(fraction: *mut Fraction, text: *const c_char, base: c_int) -> c_int;
    fn __gmpq_canonicalize(fraction: *mut Fraction);
    fn __gmpq_get_str(text: *mut c_char, base: c_int, fraction: *const Fraction) -> *mut c_char;
    fn __gmpz_pow_ui(result: *mut Integer, base: *const Integer, exponent: c_ulong);
    fn __gmpz_sizeinbase(integer: *const Integer, base: c_int) -> usize;
}

impl Fraction {
    fn zero() -> Self {
        let mut zero = std::mem::MaybeUninit::uninit();
        // SAFETY: the call fills it, with nothing that points into itself.
        unsafe {
            __gmpq_init(zero.as_mut_ptr());
            zero.assume_init()
        }
    }
}

impl Drop for Fraction {
    fn drop(&mut self) {
        // SAFETY: GMP has made it.
        unsafe { __gmpq_clear(self) };
    }
}

/// `text` to the power of `exponent`, in lowest terms.
pub fn power(text: &str, exponent: c_ulong) -> anyhow::Result<String> {
    let (mut fraction, c_text) = (Fraction::zero(), CString::new(text)?);
    // SAFETY: GMP has made the fraction, and the text ends in a NUL.
    let is_parsed = unsafe { __gmpq_set_str(&mut fraction, c_text.as_ptr(), 10) } == 0;
    ensure!(is_parsed, "{text:?} is not a fraction");
    // SAFETY: as above. A result may take its operand's place. The buffer has room for the digits,
    // a sign, a slash and a NUL.
    unsafe {
        __gmpq_canonicalize(&mut fraction);
        let mut room = 3;
        for part in fraction.0.each_mut().map(std::ptr::from_mut) {
            __gmpz_pow_ui(part, part, exponent);
            room += __gmpz_sizeinbase(part, 10);
        }
        let mut buffer = vec![0; room];
        let text = __gmpq_get_str(buffer.as_mut_ptr(), 10, &fraction);
        Ok(CStr::from_ptr(text).to_str()?.to_owned())
    }
}
