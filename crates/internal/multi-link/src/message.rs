//! An argument, a value or an error, as it passes between processes.

use crate::{Body, Options, Short};
use multi_core::ErrorKind;
use multi_core::backend::{Failure, Judge, Label, Report, attempt};
use multi_runtime::Bulk;
use multi_wire::attach::{self, Attachment};
use multi_wire::{CodecError, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub body: Body,
    /// Boxed, since most have none and a map moves each message several times.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default)]
pub struct Extras {
    /// The long string that the codec keeps apart, so that the value can take it over.
    pub bulk: Bulk,
    pub attachments: Vec<Attachment>,
    /// How many descriptors were sent with it, and did not arrive.
    pub missing: usize,
}

impl From<Short> for Message {
    #[inline]
    fn from(short: Short) -> Self {
        Self::plain(Body::Short(short))
    }
}

impl Message {
    #[inline]
    pub fn new(body: &mut Vec<u8>, extras: Extras) -> Self {
        let mut message = Self::plain(Body::take(body));
        if !extras.bulk.is_empty() || !extras.attachments.is_empty() || extras.missing > 0 {
            message.extras = Some(Box::new(extras));
        }
        message
    }

    #[inline]
    fn plain(body: Body) -> Self {
        Self { body, extras: None }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.body.is_empty() && self.extras.is_none()
    }

    #[inline]
    pub fn extras(&self) -> &Extras {
        static NONE: Extras = Extras {
            bulk: Bulk::EMPTY,
            attachments: Vec::new(),
            missing: 0,
        };
        self.extras.as_deref().unwrap_or(&NONE)
    }

    pub fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    #[inline]
    pub fn take_extras(&mut self) -> Extras {
        self.extras.take().map_or_else(Extras::default, |it| *it)
    }

    /// Encodes the argument of a pool's task, and drops it. `buffer` may serve for the next.
    #[inline]
    pub fn encode(
        argument: impl Serialize,
        buffer: &mut Vec<u8>,
        options: &Options,
    ) -> Result<Self, Failure> {
        let mut bulk = Bulk::EMPTY;
        buffer.clear();
        buffer.reserve(32);
        let keep = |bytes: &[u8], width| Bulk::copy_of(bytes, width).map(|copy| bulk = copy);
        let (encoded, attachments) = attempt(|| {
            let argument = argument;
            attach::collect(|| codec::encode_apart(&argument, buffer, usize::MAX, keep))
        })?;
        encoded.map_err(Self::failure)?;
        if options.is_confined() && attachments.iter().any(Attachment::is_channel) {
            let message = "a `Chan` cannot go into a sandbox, whose worker would share its memory \
                with others; use `submit_streaming`";
            return Err(Self::failure(codec::error_from_parts(
                message.into(),
                false,
            )));
        }
        let extras = Extras {
            bulk,
            attachments,
            missing: 0,
        };
        Ok(Self::new(buffer, extras))
    }

    /// Decodes it, and leaves the bulk and the descriptors to the value. Only a pool's messages
    /// have `descriptors`.
    #[inline]
    pub fn decode<T: Serialize + DeserializeOwned>(
        &mut self,
        descriptors: bool,
    ) -> Result<T, Failure> {
        let extras = self.take_extras();
        if extras.missing > 0 {
            let message = "its descriptors did not arrive; raise the limit on open files (`ulimit -n`), or close some";
            return Err(Failure::text(ErrorKind::Codec, message));
        }
        let decode = || codec::decode_apart(&self.body, extras.bulk);
        let decoded = attempt(|| match descriptors {
            true => attach::provide(&extras.attachments, decode),
            false => decode(),
        });
        decoded?.map_err(|error| {
            // It may quote the message, which may be hostile.
            let mut text = error.to_string();
            multi_runtime::escape_line(&mut text);
            Self::failure(codec::error_from_parts(text, codec::is_too_large(&error)))
        })
    }

    /// Decodes a value, and tells `judge` if that fails.
    #[inline]
    pub fn value<T: Serialize + DeserializeOwned>(
        &mut self,
        descriptors: bool,
        judge: &Judge,
        label: &Label,
    ) -> Report<T> {
        self.decode(descriptors)
            .map_err(|failure| judge.failed(label, failure))
    }

    #[cold]
    pub fn failure(error: CodecError) -> Failure {
        let error = match codec::is_too_large(&error) {
            true => anyhow::Error::new(error).context("the value is over `max_result_size`"),
            false => error.into(),
        };
        Failure::new(ErrorKind::Codec, error)
    }
}
