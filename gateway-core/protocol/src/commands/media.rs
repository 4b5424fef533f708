//! Camera and screen.
//!
//! Numeric params are floats because callers send any JSON number, which a node then clamps.

use crate::no_params::NoParams;

const CAMERA: Option<&str> = Some("camera");
const SCREEN: Option<&str> = Some("screen");

commands! {
    CameraList "camera.list" (NoParams) -> CameraListResult, CAMERA;
    CameraSnap "camera.snap" (SnapParams) -> Picture, CAMERA;
    CameraClip "camera.clip" (ClipParams) -> Video, CAMERA;
    ScreenSnapshot "screen.snapshot" (SnapshotParams) -> Picture, SCREEN;
    ScreenRecord "screen.record" (RecordParams) -> Video, SCREEN;
}

open_enum! {
    Facing {
        Front = "front",
        Back = "back",
    }
}

wire! {
    open struct CameraListResult {
        devices: Vec<CameraInfo>,
    }

    open struct CameraInfo {
        id: String,
        name: String,
        position?: String,
        device_type?: String,
    }

    #[derive(Default)]
    open struct SnapParams {
        facing?: Facing,
        max_width?: f64,
        quality?: f64,
        format?: String,
        delay_ms?: f64,
        device_id?: String,
    }

    #[derive(Default)]
    open struct ClipParams {
        facing?: Facing,
        duration_ms?: f64,
        include_audio?: bool,
        format?: String,
        device_id?: String,
    }

    #[derive(Default)]
    open struct SnapshotParams {
        /// Names the run of an agent that will click by the picture. `maxWidth` then bounds both sides.
        execution_id?: String,
        screen_index?: f64,
        max_width?: f64,
        quality?: f64,
        format?: String,
    }

    #[derive(Default)]
    open struct RecordParams {
        duration_ms?: f64,
        fps?: f64,
        screen_index?: f64,
        format?: String,
        include_audio?: bool,
    }

    #[derive(Default)]
    open struct Picture {
        format: String,
        base64: String,
        width?: u32,
        height?: u32,
        screen_index?: u32,
        display_frame_id?: String,
        captured_at_ms?: u64,
    }

    #[derive(Default)]
    open struct Video {
        format: String,
        base64: String,
        duration_ms?: u64,
        fps?: f64,
        screen_index?: u32,
        has_audio?: bool,
    }
}
