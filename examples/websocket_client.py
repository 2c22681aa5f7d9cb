"""Stream a recording to `gpuaslt serve`, at the pace of a sound card, and print who speaks where.

python websocket_client.py table/audio.wav ws://127.0.0.1:8000
"""

import asyncio
import json
import sys

import soundfile
from websockets.asyncio.client import ClientConnection, connect

BLOCK_S = 0.1


async def send(stream: ClientConnection, recording: soundfile.SoundFile) -> None:
    for block in recording.blocks(round(BLOCK_S * recording.samplerate), dtype="float32"):
        await stream.send(block.tobytes())
        await asyncio.sleep(BLOCK_S)
    await stream.send("end")


async def main(path: str, service: str = "ws://127.0.0.1:8000") -> None:
    with soundfile.SoundFile(path) as recording:
        query = f"rate={recording.samplerate}&format=f32le&stream_channels={recording.channels}"
        async with connect(f"{service}/v1/stream?{query}") as stream:
            sending = asyncio.create_task(send(stream, recording))
            async for message in stream:
                frame = json.loads(message)
                if "error" in frame:
                    sending.cancel()
                    sys.exit(frame["error"])
                for warning in frame["warnings"]:
                    print("warning:", warning["message"])
                for track in frame["tracks"]:
                    if track["active"]:
                        print(
                            f"{frame['time']:6.1f} s  source {track['source']} at {track['azimuth_deg']:4.0f} degrees"
                        )
            await sending


asyncio.run(main(*sys.argv[1:]))
