// Answers from an exported folder in transformers.js.
// It reads a request as JSON from standard input, and prints the answers as JSON on its last line.
import { readFileSync } from "node:fs";
import { env, pipeline } from "@huggingface/transformers";

env.allowRemoteModels = false;
const { kind, folder, inputs } = JSON.parse(readFileSync(0, "utf8"));
const greedy = { max_new_tokens: 64, do_sample: false };

async function each(answer) {
  const answers = [];
  for (const input of inputs) answers.push(await answer(input));
  return answers;
}

const kinds = {
  async encoder() {
    const embed = await pipeline("feature-extraction", folder);
    return (await embed(inputs, { pooling: "mean", normalize: true })).tolist();
  },
  async reranker() {
    const { model, tokenizer } = await pipeline("text-classification", folder);
    const [queries, text_pair] = [0, 1].map((side) => inputs.map((pair) => pair[side]));
    return (await model(tokenizer(queries, { text_pair, padding: true }))).logits.tolist();
  },
  async t5() {
    const write = await pipeline("text2text-generation", folder);
    // In a batch, transformers.js writes on after the end of the shorter answers.
    return each(async (text) => (await write(text, greedy))[0].generated_text);
  },
  async chat() {
    const write = await pipeline("text-generation", folder);
    return each(async (content) => {
      const [answer] = await write([{ role: "user", content }], greedy);
      return answer.generated_text.at(-1).content;
    });
  },
  async whisper() {
    const transcribe = await pipeline("automatic-speech-recognition", folder);
    return each(async (path) => {
      const samples = new Float32Array(new Uint8Array(readFileSync(path)).buffer);
      return (await transcribe(samples, { language: "en" })).text;
    });
  },
};

console.log(JSON.stringify(await kinds[kind]()));
