//! An argument, a value or an error, as it passes between processes.

use multi_core::ErrorKind;
use multi_core::backend::{Failure, Judge, Label, Report, attempt};
use multi_wire::attach::{self, Attachment};
use multi_wire::{CodecError, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Debug, Default)]
pub(crate) struct Message {
    pub body: Vec<u8>,
    /// Boxed, since most have none and a map moves each message several times.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Extras {
    /// The long string that the codec keeps apart, so that the value can take it over.
    pub bulk: Vec<u8>,
    pub attachments: Vec<Attachment>,
    /// How many descriptors were sent with it, and did not arrive.
    pub missing: usize,
}

impl Message {
    #[inline]
    pub fn new(body: Vec<u8>, extras: Extras) -> Self {
        let any = !extras.bulk.is_empty() || !extras.attachments.is_empty() || extras.missing > 0;
        let extras = any.then(|| Box::new(extras));
        Self { body, extras }
    }

    #[inline]
    pub fn extras(&self) -> &Extras {
        static NONE: Extras = Extras {
            bulk: Vec::new(),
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

    /// Encodes the argument of a pool's task, and drops it.
    #[inline]
    pub fn encode(argument: impl Serialize) -> Result<Self, Failure> {
        let (mut body, mut bulk) = (Vec::with_capacity(24), Vec::new());
        let mut keep = |bytes: &[u8]| bulk.extend_from_slice(bytes);
        let (encoded, attachments) = attempt(|| {
            let argument = argument;
            attach::collect(|| {
                codec::encode_apart(&argument, &mut body, usize::MAX, Some(&mut keep))
            })
        })?;
        encoded.map_err(Self::failure)?;
        Ok(Self::new(
            body,
            Extras {
                bulk,
                attachments,
                missing: 0,
            },
        ))
    }

    /// Decodes it, and leaves the bulk and the descriptors to the value. Only a pool's messages
    /// have `descriptors`.
    #[inline]
    pub fn decode<T: Serialize + DeserializeOwned>(
        &mut self,
        descriptors: bool,
    ) -> Result<T, Failure> {
        let Extras {
            bulk,
            attachments,
            missing,
        } = self.take_extras();
        if missing > 0 {
            let message = "its descriptors did not arrive; raise the limit on open files (`ulimit -n`), or close some";
            return Err(Failure::text(ErrorKind::Codec, message));
        }
        let bulk = Some(bulk).filter(|bulk| !bulk.is_empty());
        let decode = || codec::decode_apart(&self.body, bulk);
        let decoded = attempt(|| match descriptors {
            true => attach::provide(&attachments, decode),
            false => decode(),
        });
        decoded?.map_err(Self::failure)
    }

    /// Decodes the value in `report`, and tells `judge` if that fails.
    #[inline]
    pub fn value<T: Serialize + DeserializeOwned>(
        report: Report<Self>,
        descriptors: bool,
        judge: &Judge,
        label: &Label,
    ) -> Report<T> {
        report?
            .decode(descriptors)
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
