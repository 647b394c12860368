//! What a run needs of the process around it.

pub(super) use tapeflow_blocks::runtime::configure_futuresdr as prepare;
