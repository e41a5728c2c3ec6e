//! What makes the library an addon, whose export is the function `guest_run`.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::{null, null_mut};

type Handle = *mut c_void;
type Callback = unsafe extern "C" fn(Handle, Handle) -> Handle;

/// A function of Node's. It is looked up by name, so that other hosts can load the library too.
///
/// # Safety
///
/// Node must have one of the type `F`.
unsafe fn napi<F>(name: &CStr) -> F {
    // SAFETY: the name ends in a NUL, and the caller vouches for the type.
    unsafe { std::mem::transmute_copy(&libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr())) }
}

unsafe extern "C" fn call(env: Handle, info: Handle) -> Handle {
    type GetArguments =
        unsafe extern "C" fn(Handle, Handle, &mut usize, &mut Handle, Handle, Handle) -> i32;
    type GetString = unsafe extern "C" fn(Handle, Handle, *mut c_char, usize, Handle) -> i32;
    let (mut count, mut argument, mut step, none) = (1, null_mut(), [0; 32], null_mut());
    // SAFETY: those are the types of these functions, and Node ends the string with a NUL.
    unsafe {
        napi::<GetArguments>(c"napi_get_cb_info")(env, info, &mut count, &mut argument, none, none);
        napi::<GetString>(c"napi_get_value_string_utf8")(
            env,
            argument,
            step.as_mut_ptr(),
            step.len(),
            none,
        );
        crate::guest_run(step.as_ptr());
    }
    none
}

#[unsafe(no_mangle)]
unsafe extern "C" fn napi_register_module_v1(env: Handle, _exports: Handle) -> Handle {
    type Create =
        unsafe extern "C" fn(Handle, *const c_char, usize, Callback, Handle, &mut Handle) -> i32;
    let mut function = null_mut();
    // SAFETY: that is its type, and it takes null for the name and for the data.
    unsafe {
        napi::<Create>(c"napi_create_function")(env, null(), 0, call, null_mut(), &mut function)
    };
    function
}
