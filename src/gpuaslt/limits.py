"""What gpuaslt refuses outright. docs/input.md lists the same figures."""

MAX_CHANNELS = 1024
MIN_SAMPLE_RATE_HZ = 4_000
MAX_SAMPLE_RATE_HZ = 1_000_000
MIN_FRAME_LENGTH = 128
MAX_FRAME_LENGTH = 2**20
MAX_APERTURE_M = 1000.0
MAX_REGION_SIDE_M = 2000.0
# Beyond these, numbers that name no unit are taken not to be in metres.
MAX_UNITLESS_APERTURE_M = 50.0
MAX_ROOM_SIDE_M, MAX_ROOM_VOLUME_M3 = 200.0, 100_000.0
MAX_REGION_RADII = 50.0  # of the array, that a larger region may be long
MAX_GRID_POINTS = 4_000_000
MAX_TABLE_ENTRIES = 100_000_000
MAX_SOURCES = 32
DEFAULT_SOURCES = 10
MAX_TEXT_FILE_BYTES = 4 * 2**20
MAX_NESTING = 64  # of YAML, and of a dotted key in TOML
MAX_YAML_ITEMS = 200_000
MAX_MATRIX_BYTES = 2**31  # of a MATLAB or .npz file once unpacked: it is held in memory whole
MAX_AUDIO_TEXT_BYTES = 2**28
MAX_POSITION_ERROR_M = 0.5
MAX_DELAY_SAMPLES = 65_536
LARGEST_SAMPLE = 1e12  # beyond this, a spectrum's power overflows float32
MAX_STREAMS = 4096  # of an EngineGroup
