//! OpenH264, driven at a quantiser that the caller sets frame by frame.
//!
//! The safe wrapper crate can neither change the quantiser in mid-stream nor switch off the
//! loop filter.

use std::ffi::c_int;
use std::{ptr, slice};

use openh264_sys2 as sys;
use openh264_sys2::source::APILoader;
use yuv::{BufferStoreMut, YuvConversionMode, YuvPlanarImageMut, YuvRange, YuvStandardMatrix};

use super::image::{Frame, Size};
use crate::error::{Context, Fault, Result};

/// BT.709 primaries, the sRGB curve and the BT.709 matrix, as numbered by ITU-T H.273.
pub(super) const COLOUR_TAGS: [u8; 3] = [1, 13, 1];
/// Frames between key frames, which bounds the work of a seek.
const KEY_FRAME_INTERVAL: u32 = 300;

/// Names one of the encoder's assembly routines, so that a library built without them fails to link.
/// `cargo clean -p openh264-sys2` mends one that was built before nasm was installed.
#[cfg(encoder_uses_nasm)]
fn require_assembly() {
    unsafe extern "C" {
        fn WelsQuant4x4_sse2();
    }
    std::hint::black_box(WelsQuant4x4_sse2 as unsafe extern "C" fn());
}

/// A picture in planar 4:2:0 with even sides.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Planes(Vec<u8>);

impl Planes {
    /// Takes the top left `size` of `frame`.
    pub fn convert(&mut self, frame: Frame, Size { width, height }: Size) -> Result<()> {
        let pixels = width as usize * height as usize;
        self.0.resize(pixels * 3 / 2, 0);
        let (y, chroma) = self.0.split_at_mut(pixels);
        let (u, v) = chroma.split_at_mut(pixels / 4);
        let mut planes = YuvPlanarImageMut {
            y_plane: BufferStoreMut::Borrowed(y),
            y_stride: width,
            u_plane: BufferStoreMut::Borrowed(u),
            u_stride: width / 2,
            v_plane: BufferStoreMut::Borrowed(v),
            v_stride: width / 2,
            width,
            height,
        };
        let stride = frame.size.width * 4;
        let rows = frame.bgrx.get(..stride as usize * height as usize).unwrap_or_default();
        let (range, matrix) = (YuvRange::Limited, YuvStandardMatrix::Bt709);
        yuv::bgra_to_yuv420(&mut planes, rows, stride, range, matrix, YuvConversionMode::Balanced)
            .context("cannot convert the picture")
    }
}

/// One encoded frame, as NAL units that each follow their length.
#[derive(Default)]
pub(super) struct Packet {
    pub data: Vec<u8>,
    pub is_key: bool,
}

/// What the encoder expects of the pictures.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tuning {
    Camera,
    /// Scrolling takes an eighth of the bytes and twice the time, and a page of new text eight times
    /// the time.
    Screen,
}

pub(super) struct Encoder {
    raw: *mut sys::ISVCEncoder,
    params: sys::SEncParamExt,
    pub size: Size,
    pub sps: Vec<u8>,
    pub pps: Vec<u8>,
}

/// Calls a method of the C++ object, and turns its status into a `Result`.
macro_rules! call {
    ($encoder:expr, $method:ident($($argument:expr),*)) => {
        match (**$encoder.raw).$method.map(|method| method($encoder.raw, $($argument),*)) {
            Some(0) => Ok(()),
            status => Err(format!("{} gave {status:?}", stringify!($method))),
        }
        .context("the H.264 encoder failed")
    };
}

impl Encoder {
    pub fn new(size: Size, fps: f64, qp: u8, tuning: Tuning) -> Result<Self> {
        #[cfg(encoder_uses_nasm)]
        require_assembly();
        let mut raw = ptr::null_mut();
        // SAFETY: the function only writes a new object's address to `raw`.
        if unsafe { APILoader::WelsCreateSVCEncoder(&raw mut raw) } != 0 || raw.is_null() {
            return Err(Fault::Unavailable.because("cannot create the H.264 encoder"));
        }
        let params = sys::SEncParamExt::default();
        let mut this = Self { raw, params, size, sps: Vec::new(), pps: Vec::new() };
        let mut quiet = sys::WELS_LOG_QUIET as c_int;
        // SAFETY: the object is live, and each pointer is to a value of the type that it expects.
        unsafe {
            call!(this, SetOption(sys::ENCODER_OPTION_TRACE_LEVEL, (&raw mut quiet).cast()))?;
            call!(this, GetDefaultParams(&raw mut this.params))?;
            configure(&mut this.params, size, fps, qp, tuning);
            call!(this, InitializeExt(&raw const this.params))?;
        }
        Ok(this)
    }

    /// Goes on with the camera tuning, from a key frame. The parameter sets stay the same.
    pub fn tune_for_camera(&mut self) -> Result<()> {
        let qp = self.params.sSpatialLayers[0].iDLayerQp as u8;
        *self = Self::new(self.size, self.params.fMaxFrameRate.into(), qp, Tuning::Camera)?;
        Ok(())
    }

    pub fn force_key_frame(&mut self) -> Result<()> {
        // SAFETY: the object is live and initialised.
        unsafe { call!(self, ForceIntraFrame(true)) }
    }

    pub fn encode(&mut self, planes: &Planes, qp: u8) -> Result<Packet> {
        let (pixels, width) = (self.size.pixels(), self.size.width as c_int);
        if planes.0.len() != pixels * 3 / 2 {
            return Err(Fault::Unavailable.because("the picture is not of the encoder's size"));
        }
        self.set_quantiser(qp)?;
        let plane = |offset: usize| planes.0[offset..].as_ptr().cast_mut();
        let picture = sys::SSourcePicture {
            iColorFormat: sys::videoFormatI420 as c_int,
            iStride: [width, width / 2, width / 2, 0],
            pData: [plane(0), plane(pixels), plane(pixels * 5 / 4), ptr::null_mut()],
            iPicWidth: width,
            iPicHeight: self.size.height as c_int,
            ..Default::default()
        };
        let mut output = sys::SFrameBSInfo::default();
        // SAFETY: the planes have the size that `picture` states, and the encoder only reads them.
        unsafe { call!(self, EncodeFrame(&raw const picture, &raw mut output))? };
        let is_key = output.eFrameType == sys::videoFrameTypeIDR;
        let mut packet = Packet { data: Vec::new(), is_key };
        let layers = output.sLayerInfo.iter().take(output.iLayerNum as usize);
        for layer in layers.filter(|layer| layer.iNalCount > 0) {
            // SAFETY: a layer has `iNalCount` lengths, and that many bytes in all. Both stay valid
            // until the next call to the encoder.
            let (lengths, mut bytes) = unsafe {
                let lengths = slice::from_raw_parts(layer.pNalLengthInByte, layer.iNalCount as _);
                (lengths, slice::from_raw_parts(layer.pBsBuf, lengths.iter().sum::<c_int>() as _))
            };
            for &length in lengths {
                self.add_unit(bytes.split_off(..length as usize).unwrap_or_default(), &mut packet);
            }
        }
        Ok(packet)
    }

    fn set_quantiser(&mut self, qp: u8) -> Result<()> {
        if self.params.sSpatialLayers[0].iDLayerQp == c_int::from(qp) {
            return Ok(());
        }
        self.params.sSpatialLayers[0].iDLayerQp = qp.into();
        let params = (&raw mut self.params).cast();
        // SAFETY: the object is live, and this option takes an `SEncParamExt`.
        unsafe { call!(self, SetOption(sys::ENCODER_OPTION_SVC_ENCODE_PARAM_EXT, params)) }
    }

    /// An MP4 keeps the parameter sets in its header, and has lengths in place of start codes.
    fn add_unit(&mut self, with_start_code: &[u8], packet: &mut Packet) {
        let start = with_start_code.iter().position(|&byte| byte == 1).map_or(0, |one| one + 1);
        let unit = &with_start_code[start..];
        match unit.first().map(|header| header & 0x1F) {
            Some(7) => self.sps = unit.to_vec(),
            Some(8) => self.pps = unit.to_vec(),
            _ => {
                packet.data.extend((unit.len() as u32).to_be_bytes());
                packet.data.extend(unit);
            }
        }
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        // SAFETY: the object came from `WelsCreateSVCEncoder`, and is not used again.
        unsafe { APILoader::WelsDestroySVCEncoder(self.raw) }
    }
}

fn configure(params: &mut sys::SEncParamExt, size: Size, fps: f64, qp: u8, tuning: Tuning) {
    params.iUsageType = match tuning {
        Tuning::Camera => sys::CAMERA_VIDEO_REAL_TIME,
        Tuning::Screen => sys::SCREEN_CONTENT_REAL_TIME,
    };
    params.iPicWidth = size.width as c_int;
    params.iPicHeight = size.height as c_int;
    params.fMaxFrameRate = fps as f32;
    params.iRCMode = sys::RC_OFF_MODE;
    params.iComplexityMode = sys::LOW_COMPLEXITY;
    params.uiIntraPeriod = KEY_FRAME_INTERVAL;
    params.iNumRefFrame = 1;
    params.eSpsPpsIdStrategy = sys::CONSTANT_ID;
    params.iMultipleThreadIdc = 1;
    params.iLoopFilterDisableIdc = 1;
    params.bEnableFrameSkip = false;
    params.bEnableAdaptiveQuant = false;
    params.bEnableBackgroundDetection = false;
    // This is also what finds scrolling.
    params.bEnableSceneChangeDetect = tuning == Tuning::Screen;
    let layer = &mut params.sSpatialLayers[0];
    layer.iVideoWidth = params.iPicWidth;
    layer.iVideoHeight = params.iPicHeight;
    layer.fFrameRate = params.fMaxFrameRate;
    layer.iDLayerQp = qp.into();
    layer.bVideoSignalTypePresent = true;
    layer.bFullRange = false;
    layer.bColorDescriptionPresent = true;
    [layer.uiColorPrimaries, layer.uiTransferCharacteristics, layer.uiColorMatrix] = COLOUR_TAGS;
}
