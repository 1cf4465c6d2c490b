# SmolLM2-135M-Instruct is rewarded by a sentiment classifier.
environment:
  env: lmrl/Dataset-v0
  env_config:
    reward: {path: distilbert/distilbert-base-uncased-finetuned-sst-2-english, label: POSITIVE, with_prompt: false}
    data:
      - {prompt: Write one sentence about a traffic jam.}
      - {prompt: Write one sentence about a rainy Monday.}
      - {prompt: Write one sentence about a delayed flight.}
      - {prompt: Write one sentence about a visit to the dentist.}
      - {prompt: Write one sentence about a power cut.}
      - {prompt: Write one sentence about a long queue.}
      - {prompt: Write one sentence about a flat tyre.}
      - {prompt: Write one sentence about a tax form.}
      - {prompt: Write one sentence about a cold cup of coffee.}
      - {prompt: Write one sentence about a noisy neighbour.}
      - {prompt: Write one sentence about a lost key.}
      - {prompt: Write one sentence about a broken printer.}
      - {prompt: Write one sentence about a crowded bus.}
      - {prompt: Write one sentence about a missed train.}
      - {prompt: Write one sentence about a burnt dinner.}
      - {prompt: Write one sentence about a leaking roof.}
      - {prompt: Write one sentence about a dull meeting.}
      - {prompt: Write one sentence about a sleepless night.}
      - {prompt: Write one sentence about a slow computer.}
      - {prompt: Write one sentence about a muddy path.}
      - {prompt: Write one sentence about a pile of laundry.}
      - {prompt: Write one sentence about an empty fridge.}
      - {prompt: Write one sentence about a parking ticket.}
      - {prompt: Write one sentence about a bad haircut.}
language_model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
env_runners: {group_size: 8, temperature: 0.8, max_response_tokens: 32}
training: {lr: 1e-5, prompts_per_batch: 4}
evaluation:
  at_start: true
  evaluation_interval: 16
  sets:
    held_out:
      samples: 4
      data:
        - {prompt: Write one sentence about a cancelled concert.}
        - {prompt: Write one sentence about a cracked phone.}
        - {prompt: Write one sentence about a foggy morning.}
        - {prompt: Write one sentence about a wet sock.}
        - {prompt: Write one sentence about a failed exam.}
        - {prompt: Write one sentence about a late parcel.}
        - {prompt: Write one sentence about a stuck lift.}
        - {prompt: Write one sentence about a dead battery.}
        - {prompt: Write one sentence about a sore throat.}
        - {prompt: Write one sentence about a closed shop.}
        - {prompt: Write one sentence about a rusty bicycle.}
        - {prompt: Write one sentence about a spilled drink.}
        - {prompt: Write one sentence about a wrong turn.}
        - {prompt: Write one sentence about a dirty kitchen.}
        - {prompt: Write one sentence about a cold shower.}
        - {prompt: Write one sentence about a lost suitcase.}
run: {iterations: 16, checkpoint_every: 0}
