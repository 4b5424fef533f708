//! Screens, through ScreenCaptureKit. A picture is the first frame of a stream.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use block2::RcBlock;
use dispatch2::{DispatchQueue, DispatchRetained};
use objc2::rc::Retained;
use objc2::runtime::{AnyObject, NSObject, NSObjectProtocol, ProtocolObject};
use objc2::{AnyThread, DefinedClass, define_class, msg_send};
use objc2_core_graphics::{
    CGDisplayCopyDisplayMode, CGDisplayMode, CGError, CGGetActiveDisplayList, CGMainDisplayID,
    kCGColorSpaceSRGB,
};
use objc2_core_media::{CMSampleBuffer, CMTime};
use objc2_foundation::{NSArray, NSDictionary, NSError, NSNumber, NSString};
use objc2_screen_capture_kit::{
    SCContentFilter, SCDisplay, SCFrameStatus, SCShareableContent, SCStream, SCStreamConfiguration,
    SCStreamDelegate, SCStreamFrameInfoStatus, SCStreamOutput, SCStreamOutputType,
};

use super::permissions::obtain;
use super::pixels::{self, Pixels};
use crate::capture::modes::Purpose;
use crate::capture::{Source, nth_screen};
use crate::error::{DeviceError, Fault, Result};
use crate::job::Desktop;
use crate::media::image::{Frame, Image, Size};
use crate::os::consent_state;
use crate::os::macos_logic::choices;
use crate::os::macos_logic::feed::Feed;
use crate::{Permission, report};

/// For each answer of the system's capture service.
const PATIENCE: Duration = Duration::from_secs(8);

pub(crate) fn describe_screens(_: &Desktop) -> Result<String> {
    consent_state::of(Permission::Screen).check(Permission::Screen)?;
    let mut count = 0;
    // SAFETY: given no list, this only writes the count.
    let outcome = unsafe { CGGetActiveDisplayList(0, std::ptr::null_mut(), &raw mut count) };
    if outcome != CGError::Success || count == 0 {
        return Err(choices::dark_display());
    }
    Ok(format!("ScreenCaptureKit, screens: {count}"))
}

pub(crate) fn open_screen(_: &Desktop, index: u32, purpose: Purpose) -> Result<Box<dyn Source>> {
    obtain(Permission::Screen)?;
    report::expect_to_take(PATIENCE * 2);
    let display = nth_screen(displays()?, index)?;
    let configuration = configure(&display, purpose)?;
    let receiver = Receiver::alloc().set_ivars(Feed::new());
    let queue = DispatchQueue::new("chela.screen", None);
    // SAFETY: each `init` is given a new object, and the queue is serial.
    let screen = unsafe {
        let receiver: Retained<Receiver> = msg_send![super(receiver), init];
        let filter = SCContentFilter::initWithDisplay_excludingApplications_exceptingWindows(
            SCContentFilter::alloc(),
            &display,
            &NSArray::new(),
            &NSArray::new(),
        );
        let stream = SCStream::initWithFilter_configuration_delegate(
            SCStream::alloc(),
            &filter,
            &configuration,
            Some(ProtocolObject::from_ref(&*receiver)),
        );
        let (output, kind) = (ProtocolObject::from_ref(&*receiver), SCStreamOutputType::Screen);
        stream
            .addStreamOutput_type_sampleHandlerQueue_error(output, kind, Some(&queue))
            .map_err(|error| explain(&error))?;
        Screen { stream, receiver, _queue: queue, image: Image::default() }
    };
    let feed = screen.receiver.ivars().clone();
    let on_start = RcBlock::new(move |error: *mut NSError| {
        // SAFETY: the error is null, or lasts for this call.
        if let Some(error) = unsafe { error.as_ref() } {
            feed.end(explain(error));
        }
    });
    // SAFETY: the handler may be called on any thread.
    unsafe { screen.stream.startCaptureWithCompletionHandler(Some(&on_start)) };
    Ok(Box::new(screen))
}

fn explain(error: &NSError) -> DeviceError {
    choices::stream_error(error.code(), &error.localizedDescription().to_string())
}

fn unanswered() -> DeviceError {
    Fault::TimedOut
        .because("macOS gave no picture; look for a question from it on the Mac's screen")
}

/// In the order of `screenIndex`.
fn displays() -> Result<Vec<Retained<SCDisplay>>> {
    struct Content(Retained<SCShareableContent>);
    // SAFETY: it never changes, and is made to be handed out of the handler's queue.
    unsafe impl Send for Content {}

    // This also connects to the window server, without which ScreenCaptureKit can abort.
    let main = CGMainDisplayID();
    let (answer, answers) = mpsc::channel();
    let handler = RcBlock::new(move |content: *mut SCShareableContent, error: *mut NSError| {
        // SAFETY: each is null, or lasts for this call.
        let (content, error) = unsafe { (Retained::retain(content), error.as_ref()) };
        let failure = || error.map_or_else(choices::dark_display, explain);
        let _ = answer.send(content.map(Content).ok_or_else(failure));
    });
    // SAFETY: the handler may be called on any thread, and the rest only reads properties.
    unsafe {
        SCShareableContent::getShareableContentWithCompletionHandler(&handler);
        let Content(content) = answers.recv_timeout(PATIENCE).map_err(|_| unanswered())??;
        let mut displays = content.displays().to_vec();
        displays.sort_by_key(|display| {
            let corner = display.frame().origin;
            choices::display_rank(display.displayID() == main, corner.x, corner.y)
        });
        Ok(displays)
    }
}

fn configure(display: &SCDisplay, purpose: Purpose) -> Result<Retained<SCStreamConfiguration>> {
    // SAFETY: these read and set plain properties. The colour space's name is not retained, but is
    // a constant of the framework.
    unsafe {
        let side = |points: isize| u32::try_from(points).unwrap_or(0);
        let points = Size { width: side(display.width()), height: side(display.height()) };
        let mode = CGDisplayCopyDisplayMode(display.displayID());
        let mode = mode.as_deref();
        let (mode_points, mode_pixels) =
            (CGDisplayMode::width(mode), CGDisplayMode::pixel_width(mode));
        let size = choices::display_pixels(points, mode_points, mode_pixels)?;

        let configuration = SCStreamConfiguration::new();
        configuration.setWidth(size.width as usize);
        configuration.setHeight(size.height as usize);
        configuration.setPixelFormat(pixels::FORMAT);
        // The files carry no profile, so they must not be in the display's own colours.
        configuration.setColorSpaceName(kCGColorSpaceSRGB);
        configuration.setShowsCursor(true);
        configuration.setMinimumFrameInterval(CMTime::new(1, purpose.fps().ceil() as i32));
        // One frame waits, one is being read, and two are the stream's.
        configuration.setQueueDepth(4);
        Ok(configuration)
    }
}

define_class!(
    // SAFETY: `NSObject` asks nothing of a subclass, and this one has no `Drop`.
    #[unsafe(super(NSObject))]
    #[ivars = Arc<Feed<Pixels>>]
    struct Receiver;

    // SAFETY: `NSObject` implements the protocol.
    unsafe impl NSObjectProtocol for Receiver {}

    // SAFETY: the method has the types that the protocol declares.
    unsafe impl SCStreamOutput for Receiver {
        #[unsafe(method(stream:didOutputSampleBuffer:ofType:))]
        fn receive(&self, _: &SCStream, sample: &CMSampleBuffer, _: SCStreamOutputType) {
            pass_on(sample, self.ivars());
        }
    }

    // SAFETY: as above.
    unsafe impl SCStreamDelegate for Receiver {
        #[unsafe(method(stream:didStopWithError:))]
        fn stopped(&self, _: &SCStream, error: &NSError) {
            self.ivars().end(explain(error));
        }
    }
);

fn pass_on(sample: &CMSampleBuffer, feed: &Feed<Pixels>) {
    match status_of(sample) {
        Some(SCFrameStatus::Idle) => {}
        Some(SCFrameStatus::Blank | SCFrameStatus::Suspended | SCFrameStatus::Stopped) => {
            feed.interrupt(Instant::now(), choices::dark_display());
        }
        _ => Pixels::of(sample).into_iter().for_each(|pixels| feed.put(pixels)),
    }
}

fn status_of(sample: &CMSampleBuffer) -> Option<SCFrameStatus> {
    type Attachments = NSArray<NSDictionary<NSString, AnyObject>>;
    // SAFETY: a sample's attachments are an array of dictionaries, which are toll-free bridged.
    unsafe {
        let attachments = sample.sample_attachments_array(false)?;
        let attachments = &*std::ptr::from_ref(&*attachments).cast::<Attachments>();
        let status = attachments.firstObject()?.objectForKey(SCStreamFrameInfoStatus)?;
        Some(SCFrameStatus(status.downcast_ref::<NSNumber>()?.as_isize()))
    }
}

struct Screen {
    stream: Retained<SCStream>,
    /// A stream keeps neither its output nor its delegate alive.
    receiver: Retained<Receiver>,
    _queue: DispatchRetained<DispatchQueue>,
    image: Image,
}

impl Source for Screen {
    fn refresh(&mut self) -> Result<bool> {
        let is_first = self.image.bgrx.is_empty();
        match self.receiver.ivars().take(if is_first { PATIENCE } else { Duration::ZERO })? {
            Some(pixels) => pixels.copy_to(&mut self.image).map(|()| true),
            None if is_first => Err(unanswered()),
            None => Ok(false),
        }
    }

    fn frame(&self) -> Frame<'_> {
        self.image.frame()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // SAFETY: stopping a stream that has already stopped is only an error for the handler.
        unsafe { self.stream.stopCaptureWithCompletionHandler(Some(&RcBlock::new(|_| {}))) };
        // Frames come until the stream has stopped, and the helper ends soon after.
        std::mem::forget((self.stream.clone(), self.receiver.clone()));
    }
}
